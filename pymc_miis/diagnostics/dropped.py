"""Say which controls the estimates of a block do without, and why."""

from collections.abc import Iterator

from pymc_miis.estimators.engine import MANY_ELEMENTS, Estimator
from pymc_miis.estimators.quantities import of_variable
from pymc_miis.estimators.selection import element_labels
from pymc_miis.record.reader import BlockRecord, Record


class DroppedControls:
    def __init__(self, record: Record) -> None:
        self._record, self._estimator = record, Estimator(record, "cv")

    def of_block(self, block: BlockRecord) -> Iterator[str]:
        gradient = next(x for x in self._estimator.gradients if x.step is block.step)
        names = block.header.variables
        for dropped in gradient.dropped:
            if parts := [text for name, text in dropped.parts.items() if name in names]:
                yield f"The gradient in {', '.join(parts)} is dropped, since {dropped.reason}."
        if gradient.usable and not gradient.is_audited:
            yield (
                "The gradient was not searched for walls, as in an earlier release or after a very "
                "short warm-up, so it narrows no error bar. Sample again to gain from it."
            )
        if labels := [label for name in names for label in self._disputed(name)]:
            yield (
                f"A correction of {', '.join(labels)} is not used, since it is too far from the "
                "mean of the draws and their particles."
            )

    def _disputed(self, name: str) -> list[str]:
        """Name the elements of a small variable whose corrected mean was turned down."""
        record = self._record
        if name not in record.posterior or record.draws(name)[0, 0].size > MANY_ELEMENTS:
            return []
        flags = self._estimator(of_variable(record, name)).is_disputed
        labels = element_labels(name, record.draws(name))
        return [label for label, flag in zip(labels, flags, strict=True) if flag]
