"""Applies the DeepSpeed JSON file that `zero.config` names.

Each of its keys sets one of ours, goes on to DeepSpeed through `zero.options`, or is refused. A
value of "auto" leaves the choice to our keys, as it does to the arguments of transformers.
"""

from collections.abc import Callable
from pathlib import Path
from typing import Any

from cluster_ds.config.deepspeed_json import keys
from cluster_ds.config.fields import AUTO, dotted, flatten, format_value, nested, with_overrides
from cluster_ds.config.layers import DEFAULTS
from cluster_ds.config.overrides import did_you_mean
from cluster_ds.config.schema import Config
from cluster_ds.config.unused import unused_warnings
from cluster_ds.config.user_files import GROUPS, read_mapping
from cluster_ds.errors import UserError

_ZERO = "zero_optimization."
_OFFLOADS = (f"{_ZERO}offload_optimizer.device", f"{_ZERO}offload_param.device")
_SCHEDULES = {"WarmupLR": "constant", "WarmupDecayLR": "linear", "WarmupCosineLR": "cosine"}
_GROUP_OF = {key: group for group, key in GROUPS.items()}


def apply_deepspeed_file(
    config: Config, is_written: Callable[[str], bool]
) -> tuple[Config, list[str], list[str]]:
    """Returns the config with the file's settings, and its problems and warnings.

    `is_written` tells whether the user set a key or a group, if only to its default.
    """
    source = config.zero.config or "zero.options"
    try:
        content = read_mapping(Path(config.zero.config)) if config.zero.config else {}
        settings = dotted(content) | dotted(config.zero.options)
    except UserError as error:
        return with_overrides(config, {}), [f"zero.config={error}"], []
    except ValueError as error:
        return with_overrides(config, {}), [f"In {source}, {error}. Leave one out."], []
    translation = translate(settings, config, is_written)
    values = {**translation.values, "zero.options": nested(translation.options)}
    problems, warnings = (
        [f"In {source}, {text}" for text in texts]
        for texts in (translation.problems, translation.warnings)
    )
    return with_overrides(config, values), problems, warnings


def translate(
    settings: dict[str, Any],
    config: Config = DEFAULTS,
    is_written: Callable[[str], bool] = lambda key: False,
) -> "Translation":
    """Finds what a file's dotted `settings` come to, beside `config`."""
    translation = Translation(config, settings, is_written)
    if settings:
        translation.run()
    return translation


class Translation:
    """Each step takes its keys out of `_left`. What remains at the end is refused."""

    def __init__(
        self, config: Config, settings: dict[str, Any], is_written: Callable[[str], bool]
    ) -> None:
        self._ours, self._is_written = flatten(config), is_written
        self._settings = {keys.ALIASES.get(key, key): value for key, value in settings.items()}
        self._left = {k: v for k, v in self._settings.items() if v not in (AUTO, None, {})}
        self.values: dict[str, Any] = {}
        self.options: dict[str, Any] = {}
        self.problems: list[str] = []
        self.warnings: list[str] = []

    def run(self) -> None:
        for key, (ours, kind) in keys.SAME_AS_OURS.items():
            if (value := self._take(key, kind)) is not None:
                self._set(ours, value, key)
        self._precision()
        self._offload()
        self._optimizer()
        self._scheduler()
        for key, kind in keys.PASSED_ON.items():
            if (value := self._take(key, kind)) is not None:
                self.options[key] = value
        if self._value("zero.stage") in (0, 1) and self.options.pop(f"{_ZERO}overlap_comm", False):
            self.warnings.append(
                f"{_ZERO}overlap_comm has nothing to overlap: stages 0 and 1 reduce once, after a "
                "step's last backward pass."
            )
        for_stage_3 = [key for key in self.options if key.startswith(f"{_ZERO}stage3_")]
        if for_stage_3 and self._value("zero.stage") in (0, 1, 2):
            self.warnings += unused_warnings(dict.fromkeys(for_stage_3, "zero.stage=3"))
        self._refuse_the_rest()

    def _value(self, key: str) -> Any:
        return self.values.get(key, self._ours[key])

    def _take(self, key: str, kind: type) -> Any:
        """Returns None if the file leaves `key` open, or gives a value of another kind."""
        if (value := self._left.pop(key, None)) is None:
            return None
        is_number = type(value) in (int, float) and 0 <= value < float("inf")
        if kind is float or kind is int:
            least = 1 if key in keys.POSITIVE else 0
            if is_number and value >= least and kind(value) == value:
                return kind(value)
        elif isinstance(value, kind):
            return value
        wanted = {bool: "true or false", int: "a whole number", float: "a number"}
        above = " above 0" if key in keys.POSITIVE else ""
        above += " without quotes" if isinstance(value, str) and kind in wanted else ""
        self._refuse(key, f'Give {wanted.get(kind, f"a {kind.__name__}")}{above}, or "auto"')
        return None

    def _refuse(self, key: str, advice: str) -> None:
        self.problems.append(f"{self._as_given(key)} cannot be used. {advice}.")

    def _as_given(self, key: str) -> str:
        return f"{key}={format_value(self._settings.get(key))}"

    def _is_set(self, ours: str) -> bool:
        if self._ours["recipe"] == AUTO == self._value(ours) and not self._is_written(ours):
            return False  # the file is the user's own, and wins over the recipe
        if ours in self.values or self._ours[ours] != flatten(DEFAULTS)[ours]:
            return True
        is_written = self._is_written(ours) or self._is_written(_GROUP_OF.get(ours, ours))
        return is_written and self._ours[ours] not in (AUTO, None)

    def _set(self, ours: str, value: Any, key: str) -> None:
        if self._is_set(ours) and self._value(ours) != value:
            self._contradicts(key, ours)
        else:
            self.values[ours] = value

    def _contradicts(self, key: str, ours: str) -> None:
        self.problems.append(
            f"{self._as_given(key)} contradicts {ours}={format_value(self._value(ours))}. Make "
            "them agree, or leave one out."
        )

    def _precision(self) -> None:
        dtypes = {"bf16.enabled": "bfloat16", "fp16.enabled": "float16"}
        enabled = {key: self._take(key, bool) for key in dtypes}
        for key, dtype in dtypes.items():
            if enabled[key]:
                self._set("model.dtype", dtype, key)
            elif enabled[key] is False and self._ours["model.dtype"] == dtype:
                self._contradicts(key, "model.dtype")
        # `auto` would choose bfloat16 on a GPU, which such a file does not allow.
        may_be_bfloat16 = self._settings.get("bf16.enabled") == AUTO
        if False in enabled.values() and not (may_be_bfloat16 or self._is_set("model.dtype")):
            self.values["model.dtype"] = "float32"
        key = "communication_data_type"
        if (sent := self._take(key, str)) in ("fp32", "float32"):
            self.options[key] = "fp32"
        elif sent and keys.DTYPES.get(sent) != self._value("model.dtype"):
            self._refuse(key, "It would round the gradients. Give fp32, or leave it out")

    def _offload(self) -> None:
        devices = {key: self._take(key, str) for key in _OFFLOADS}
        for key, device in devices.items():
            if device not in (None, "none", "cpu"):
                return self._refuse(key, 'NVMe needs a compiled op. Give "cpu" or "none"')
        if not (named := [key for key in _OFFLOADS if devices[key]]):
            return None
        on_cpu = [key for key in named if devices[key] == "cpu"]
        self._set("zero.offload", "cpu" if on_cpu else "none", (on_cpu or named)[0])
        if _OFFLOADS[1] in on_cpu and self._value("zero.stage") != 3:
            self._refuse(_OFFLOADS[1], "Only stage 3 offloads weights. Set the stage to 3")
        if on_cpu:
            self.options |= {key: device or "none" for key, device in devices.items()}
        return None

    def _optimizer(self) -> None:
        if name := self._take("optimizer.type", str):
            is_decoupled = self._take("optimizer.params.adam_w_mode", bool) is not False
            if name.lower() == "adamw" or (name.lower() == "adam" and is_decoupled):
                self._set("optimizer.name", "adamw", "optimizer.type")
            elif name.lower() == "sgd":
                self._set("optimizer.name", "sgd", "optimizer.type")
            else:
                self._refuse("optimizer.type", "Give AdamW or SGD, or leave it to optimizer=")
        key = "optimizer.params.betas"
        if betas := self._take(key, list):
            if len(betas) != 2 or not all(type(beta) in (int, float) for beta in betas):
                return self._refuse(key, 'Give two numbers, or "auto"')
            self._set("optimizer.beta1", float(betas[0]), key)
            self._set("optimizer.beta2", float(betas[1]), key)
        return None

    def _scheduler(self) -> None:
        if not (name := self._take("scheduler.type", str)):
            return
        if name in _SCHEDULES:
            self._set("schedule.name", _SCHEDULES[name], "scheduler.type")
        else:
            self._refuse(
                "scheduler.type", f"Give {', '.join(_SCHEDULES)}, or leave it to schedule="
            )
        if self._value("schedule.warmup") and "scheduler.params.warmup_type" not in self._left:
            self.warnings.append(
                f"{name} would warm up along a logarithm, but the warm-up here is linear. "
                'With "warmup_type": "linear" in its params, the two agree.'
            )

    def _refuse_the_rest(self) -> None:
        for key, value in self._settings.items():
            section = next(
                (name for name in keys.REFUSED if f"{key}.".startswith(f"{name}.")), None
            )
            if section is None:
                if key not in keys.KNOWN and not any(k.startswith(f"{key}.") for k in keys.KNOWN):
                    near = did_you_mean(key, keys.KNOWN) or " Leave it out."
                    self.problems.append(f"{key} is not a key that cluster_ds can honour.{near}")
                elif key in self._left:
                    self._refuse(key, "Leave it out")
            elif key in self._left and self._settings.get(f"{section}.enabled") is not False:
                harmless, advice = keys.REFUSED[section]
                if value not in harmless:
                    self._refuse(key, advice)
