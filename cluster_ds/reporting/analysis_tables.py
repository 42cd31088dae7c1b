"""Turns analysis.json into captioned tables, for the terminal and for the report."""

from typing import Any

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

    def name(key: str) -> str:
        return _NAMES[key] + " (this run)" * (key == found["run"] != "this_run")

    errors = [
        [
            name(key),
            _number(e["error"]),
            f"{_number(e['low'])} to {_number(e['high'])}" if "low" in e else "",
        ]
        for key, e in found["gradient_error"].items()
    ]
    batches = [
        [name(key), _number(value), _number(found["redundancy"][key])]
        for key, value in found["diversity"].items()
    ]
    if (logged := found["redundancy_in_training"]) is not None:
        batches.append(["logged over this run's training", "", _number(logged)])
    variance, proxy, meaning = found["variance"], found["proxy_validity"], found["cluster_meaning"]
    centroids = [
        [
            name(key),
            *(_number(min(filter(None, cosines[kind]), default=None), ".4f") for kind in cosines),
        ]
        for key, cosines in found["centroid_preservation"].items()
    ]
    tables = [
        _table(
            "Distance from the full gradient",
            "The method's premise: ‖g of the subset − g of all rows‖ / ‖g of all rows‖. Lower is "
            "better. The range is two standard errors of sampling; more rows narrow it.",
            ["subset", "distance", "range"],
            errors,
        ),
        _table(
            "Diversity and worker redundancy",
            f"Over batches of {found['batch']} rows: Σ‖g‖² / ‖Σg‖², and the mean cosine between "
            f"{found['k']} workers' gradients, with one cluster on each.",
            ["batches from", "diversity", "redundancy"],
            batches,
        ),
        _table(
            "Variance",
            "Drawing evenly from the clusters removes the variance between them, and unequal "
            "weights add some.",
            ["of", "variance"],
            [
                ["rows within clusters", _number(variance["intra"], ".4g")],
                ["the clusters' means", _number(variance["inter"], ".4g")],
                ["a random batch", _number(variance["random_batch"], ".4g")],
                ["an even, weighted batch", _number(variance["stratified_batch"], ".4g")],
            ],
        ),
        _table(
            "Validity of the proxy",
            "The mean cosine of two rows' true gradients. Shuffled clusters of the same sizes do "
            f"as well with p = {_number(proxy['p'], '.4f')}.",
            ["two rows of", "cosine"],
            [
                ["one cluster", _number(proxy["within"], ".4f")],
                ["different clusters", _number(proxy["between"], ".4f")],
                ["a random cluster", _number(proxy["shuffled"], ".4f")],
            ],
        ),
        _table(
            "Centroid preservation",
            "The lowest cosine between a centroid and the mean of its kept rows. Embeddings share "
            "most of their direction, which the second column takes out.",
            ["subset", "cosine", "centred"],
            centroids,
        ),
    ]
    if meaning["column"]:
        tables.append(
            _table(
                "Cluster meaning",
                f"The share of rows that have their cluster's commonest {meaning['column']}.",
                ["clusters", "agreement"],
                [
                    ["CluSTER's", _number(meaning["agreement"], ".1%")],
                    ["random ones", _number(meaning["shuffled"], ".1%")],
                ],
            )
        )
    sketched = f", each sketched to {found['sketch'] or 0:,} numbers" * bool(found["sketch"])
    model = "tuned" if found["tuned"] else "untuned"
    description = (
        f"From the gradients of {found['gradients']:,} rows in the {model} model{sketched}."
    )
    return {"description": description, "tables": tables}


def format_analysis(described: dict[str, Any]) -> str:
    """Lays out the result of `describe_analysis` for the terminal."""
    lines = [described["description"]]
    for table in described["tables"]:
        lines += ["", f"{table['title']}. {table['meaning']}"]
        for label, *cells in table["rows"]:
            lines.append(f"  {label:<34}{''.join(f'{cell:>16}' for cell in cells)}".rstrip())
    return "\n".join(lines)


def flat_analysis(found: Any, prefix: str = "analysis") -> dict[str, float]:
    """Returns the analysis's scalar floats for wandb, keyed by their slash-separated paths."""
    if not isinstance(found, dict):
        return {prefix: found} if isinstance(found, float) else {}
    parts = (flat_analysis(value, f"{prefix}/{key}") for key, value in found.items())
    return {key: value for part in parts for key, value in part.items()}


def _table(title: str, meaning: str, header: list[str], rows: list[list[str]]) -> dict[str, Any]:
    return {"title": title, "meaning": meaning, "rows": [header, *rows]}


def _number(value: float | None, spec: str = ".3f") -> str:
    return "-" if value is None else format(value, spec)
