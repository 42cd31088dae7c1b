"""Runs llama-quantize, which also sets the metadata that the converter has no option for."""

import re
from pathlib import Path

from cluster_ds.console import log
from cluster_ds.errors import UserError
from cluster_ds.export.gguf.programs import INSTALL_ADVICE, cause_in, run_program

# llama-quantize refuses these without statistics from a calibration text.
_NEED_IMPORTANCE = {"iq1_s", "iq1_m", "iq2_xxs", "iq2_xs", "iq2_s", "iq2_m", "iq3_xxs", "iq3_xs"}
_NEED_IMPORTANCE |= {"q2_k_s"}


def check_quantization(program: Path, quantization: str | None) -> None:
    """Raises unless the program runs, and lists `quantization` among its types."""
    usage = run_program(program, "--help").stdout
    types = set(re.findall(r"^ *\d+ +or +(\w+)", usage.lower(), re.M))
    if not types:
        raise UserError(f"{program} does not work: {cause_in(usage)}. {INSTALL_ADVICE}")
    if quantization is None or quantization.lower() in types - _NEED_IMPORTANCE:
        return
    problem = (
        "needs an importance matrix, which llama-imatrix makes from an unquantised export"
        if quantization.lower() in types
        else "is not a type of llama-quantize"
    )
    raise UserError(
        f"quantization={quantization} {problem}. The usual ones are q8_0 and q4_k_m. "
        f"All of them: {', '.join(sorted(types - _NEED_IMPORTANCE))}."
    )


def quantize(
    program: Path,
    source: Path,
    target: Path,
    quantization: str | None,
    metadata: dict[str, bool | int],
    verbose: bool,
) -> None:
    """Writes `source` to `target` with new `metadata`. Without a type, the weights are copied."""
    overrides = []
    for key, value in metadata.items():
        overrides += ["--override-kv", f"{key}={type(value).__name__}:{str(value).lower()}"]
    done = run_program(program, *overrides, source, target, (quantization or "copy").upper())
    if verbose:
        log.info(done.stdout)
    if done.returncode:
        raise UserError(
            f"llama-quantize failed: {cause_in(done.stdout)}. Check that the disk has room, or "
            "try another quantization or a newer llama.cpp. verbose=true shows all of its output."
        )
    if found := re.search(r"(\d+) of (\d+) tensor\(s\) required fallback", done.stdout):
        log.info(
            f"{found[1]} of {found[2]} tensors have a width that {quantization} cannot hold, so "
            "they are stored in a larger type."
        )
