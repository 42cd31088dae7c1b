"""Turns analysis.json into captioned tables, for the terminal and for the report."""

from typing import Any

from cluster_ds.console import format_table
from cluster_ds.reporting.terminal_tables import format_number

_NAMES = {
    "peripheral": "CluSTER, peripheral",
    "random_in_cluster": "CluSTER, random pick",
    "core": "CluSTER, core",
    "peripheral_unweighted": "peripheral, no weights",
    "this_run": "this run",
    "random": "random rows",
}


def describe_analysis(found: dict[str, Any]) -> dict[str, Any]:
    """Returns a description of the analysis and its tables, with every cell formatted as text."""
    tables = []

    def add(title: str, meaning: str, *rows: list[str]) -> None:
        tables.append({"title": title, "meaning": meaning, "rows": list(rows)})

    def name(key: str) -> str:
        is_marked = key == found["run"] and key != "this_run"
        return f"{_NAMES[key]} (this run)" if is_marked else _NAMES[key]

    errors = [["subset", "distance", "range"]]
    for key, error in found["gradient_error"].items():
        bounds = (format_number(error[end]) for end in ("low", "high") if end in error)
        errors.append([name(key), format_number(error["error"]), " to ".join(bounds)])
    add(
        "Distance from the full gradient",
        "The method's premise: ‖g of the subset − g of all rows‖ / ‖g of all rows‖. Lower is "
        "better. The range is two standard errors of sampling; more rows narrow it.",
        *errors,
    )
    batches = [["batches from", "diversity", "redundancy"]]
    for key, value in found["diversity"].items():
        batches.append([name(key), format_number(value), format_number(found["redundancy"][key])])
    if (logged := found["redundancy_in_training"]) is not None:
        batches.append(["logged over this run's training", "", format_number(logged)])
    add(
        "Diversity and worker redundancy",
        f"Over batches of {found['batch']} rows: Σ‖g‖² / ‖Σg‖², and the mean cosine between "
        f"{found['k']} workers' gradients, with one cluster on each.",
        *batches,
    )
    variance, proxy, meaning = found["variance"], found["proxy_validity"], found["cluster_meaning"]
    add(
        "Variance",
        "Drawing evenly from the clusters removes the variance between them, and unequal "
        "weights add some.",
        ["of", "variance"],
        ["rows within clusters", format_number(variance["intra"], ".4g")],
        ["the clusters' means", format_number(variance["inter"], ".4g")],
        ["a random batch", format_number(variance["random_batch"], ".4g")],
        ["an even, weighted batch", format_number(variance["stratified_batch"], ".4g")],
    )
    add(
        "Validity of the proxy",
        "The mean cosine of two rows' true gradients. Shuffled clusters of the same sizes do "
        f"as well with p = {format_number(proxy['p'], '.4f')}.",
        ["two rows of", "cosine"],
        ["one cluster", format_number(proxy["within"], ".4f")],
        ["different clusters", format_number(proxy["between"], ".4f")],
        ["a random cluster", format_number(proxy["shuffled"], ".4f")],
    )
    centroids = [["subset", "cosine", "centred"]]
    for key, cosines in found["centroid_preservation"].items():
        lowest = (min(filter(None, values), default=None) for values in cosines.values())
        centroids.append([name(key), *(format_number(cosine, ".4f") for cosine in lowest)])
    add(
        "Centroid preservation",
        "The lowest cosine between a centroid and the mean of its kept rows. Embeddings share "
        "most of their direction, which the second column takes out.",
        *centroids,
    )
    if meaning["column"]:
        add(
            "Cluster meaning",
            f"The share of rows that have their cluster's commonest {meaning['column']}.",
            ["clusters", "agreement"],
            ["CluSTER's", format_number(meaning["agreement"], ".1%")],
            ["random ones", format_number(meaning["shuffled"], ".1%")],
        )
    model = "tuned" if found["tuned"] else "untuned"
    description = f"From the gradients of {found['gradients']:,} rows in the {model} model"
    if found["sketch"]:
        description += f", each sketched to {found['sketch']:,} numbers"
    return {"description": f"{description}.", "tables": tables}


def format_analysis(described: dict[str, Any]) -> str:
    """Lays out the result of `describe_analysis` for the terminal."""
    lines = [described["description"]]
    for table in described["tables"]:
        lines += ["", f"{table['title']}. {table['meaning']}"]
        lines.append(format_table(table["rows"], indent="  "))
    return "\n".join(lines)


def flat_analysis(found: Any, prefix: str = "analysis") -> dict[str, float]:
    """Returns the analysis's scalar floats for wandb, keyed by their slash-separated paths."""
    if not isinstance(found, dict):
        return {prefix: found} if isinstance(found, float) else {}
    parts = (flat_analysis(value, f"{prefix}/{key}") for key, value in found.items())
    return {key: value for part in parts for key, value in part.items()}
