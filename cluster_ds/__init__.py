"""CluSTER on DeepSpeed. The interface is the commands and the configuration; see the README."""

__all__: list[str] = []
