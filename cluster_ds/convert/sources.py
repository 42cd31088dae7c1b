"""Joins a peer's list of data sets into our `data` keys, which all sources share."""

from dataclasses import dataclass, field
from typing import Any

from cluster_ds.convert.conversion import NOT_SUPPORTED, Conversion, Keys
from cluster_ds.data.rows.turns import ROLES

CHATML = (
    "{% for m in messages %}{{ '<|im_start|>' + m.role + '\n' + m.content + '<|im_end|>\n' }}"
    "{% endfor %}{% if add_generation_prompt %}{{ '<|im_start|>assistant\n' }}{% endif %}"
)
_FOR_HELD_OUT = {"data.split": "data.eval_split"}


@dataclass
class Source:
    paths: list[str]
    # Our keys that it asks for, each with its value and the peer's key.
    wishes: dict[str, tuple[Any, str]] = field(default_factory=dict)


def carry_sources(job: Conversion, sources: list[Source], key: str, held_out: bool = False) -> None:
    """Sets the paths and their keys. Of two values for a key, the first source's wins."""
    if not (paths := [path for source in sources for path in source.paths]):
        return
    job.set("data.eval_path" if held_out else "data.path", paths if paths[1:] else paths[0], key)
    for source in sources:
        for ours, (value, origin) in source.wishes.items():
            ours = _FOR_HELD_OUT.get(ours, ours) if held_out else ours
            if ours not in job.values:
                job.set(ours, value, origin)
            elif job.values[ours] != value:
                reason = f"All sources share {ours}, which comes from {job.origins[ours]}."
                job.leave_out(NOT_SUPPORTED, origin, reason)
    for ours in "data.split", "data.subset", "data.revision":
        askers = [source for source in sources if ours in source.wishes]
        if askers and len(askers) < len(sources):
            job.differences.append(
                f"Only some entries of {key} set {ours}, which here applies to all of them."
            )


def own_template_note(job: Conversion, name: str) -> str:
    return (
        f"The model's own chat template replaces {job.peer}'s {name}, and is the one that servers "
        "use. It may differ in its system message, thinking block and tools. If the model has "
        "none, give a Jinja file as data.template."
    )


def check_roles(keys: Keys, key: str, roles: dict[str, str]) -> None:
    """`roles` has the meaning of each name that the turns use."""
    if unknown := [name for name, role in roles.items() if ROLES.get(name.casefold()) != role]:
        keys.not_supported(key, f"Rename the role {' and '.join(unknown)} in the data.")
    else:
        keys.not_needed(key, "Turns are read and trained so by default.")
