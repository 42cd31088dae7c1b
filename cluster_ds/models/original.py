from cluster_ds.models.base_checkpoint import DTYPES, tensor_pattern  # noqa: F401  # SHIM
