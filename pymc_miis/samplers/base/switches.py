"""The strategies, and parts of them, that the user has forced or forbidden."""

from collections.abc import Mapping


class Switches:
    """A part's name is its strategy's, a dot, and its own.

    Attributes
    ----------
    asked
        What has been about to act so far. An ablation need not switch off anything else.
    """

    def __init__(self, settings: Mapping[str, bool] | None = None) -> None:
        settings = settings or {}
        self.forced = [name for name, is_on in settings.items() if is_on]
        self.forbidden = [name for name, is_on in settings.items() if not is_on]
        self.asked: set[str] = set()

    def allows(self, name: str) -> bool:
        """Say whether a part may act. Ask only where it otherwise would."""
        self.asked.add(name)
        return name not in self.forbidden
