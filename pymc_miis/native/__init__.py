"""Machine-level tools that know nothing of models or sampling."""
