"""How a plan stands to what its store holds: what is the same, what is new, and what must not be mixed."""

import json
import warnings
from typing import Any

import numpy as np

import jaxcache
from jaxcache.errors import InputError, JaxcacheWarning
from jaxcache.results.contents import Contents
from jaxcache.results.growth import Origin
from jaxcache.results.store import Store
from jaxcache.results.variables import SELFISH
from jaxcache.scenario.families import Family
from jaxcache.study.corrections import CORRECTIONS, NUMBERS, Correction
from jaxcache.study.matching import Mismatch, match, places_among
from jaxcache.study.outline import Outline, defaults
from jaxcache.study.plan import Plan
from jaxcache.study.user_code import UserCode

# In every release, results have these only if some point or policy needs them. So they may join a store of any age.
_AT_SOME_POINTS = {
    *SELFISH,
    *("split_slots", "split_cost", "relaxed_cost", "relaxed_share"),
    *("sensitivity", "elasticity", "allocation_sensitivity", "lyapunov"),
}


class Resumption:
    """Refuses a store that holds anything but a part of the plan's study.

    `origins` says where the store has each of the plan's points and policies.
    """

    def __init__(self, plan: Plan, store: Store, held: Contents, code: UserCode) -> None:
        self._plan, self._layout, self._store, self._held = plan, plan.layout, store, held
        self._revision = held.attributes.get("numbers", 1)
        try:
            if held.attributes.get("command") != plan.command:
                raise Mismatch(f"the results of `{held.attributes.get('command')}`")
            self._policies = self._labels("policy")
            self.origins = self._match()
            self._check_inputs()
            self._check_code(code)
        except Mismatch as mismatch:
            raise self._refusal(str(mismatch)) from None
        self._outdated = self._corrections()

    def _refusal(self, holding: str, mend: str = "choose another path, or delete it") -> InputError:
        return InputError(f"{self._store.name} holds {holding}, and was left as it is; {mend}")

    def _labels(self, name: str) -> list[str]:
        """A coordinate of text. If it is damaged, only the store's own scenario can restore it."""
        if name not in self._held.labels:
            return []
        if name not in self._store.state.lost_labels:
            return self._held.arrays[name].values[...].tolist()
        if self._held.attributes["scenario"] != self._layout.attributes["scenario"]:
            raise self._refusal(f"damaged labels of `{name}`", "first run the scenario in its attributes to mend them")
        return self._layout.values[name].tolist()

    def _by_label(self, name: str, held: list[str]) -> dict[str, Origin]:
        if not held:
            return {}
        wanted = list(self._layout.values.get(name, ()))
        return {name: Origin(name, places_among(held, wanted, f"the {name}"))}

    def _match(self) -> dict[str, Origin]:
        held, today = self._held, defaults()
        by_source = held.attributes["format_version"] == 1
        recorded = {
            key: value for key, value in json.loads(held.attributes.get("defaults", "{}")).items() if key in today
        }
        old = Outline(held.attributes["scenario"], today | recorded, by_source)
        new = Outline(self._layout.attributes["scenario"], today, by_source)
        names = {held.arrays[name].metadata["attributes"].get("long_name"): name for name in held.swept}
        origins = self._by_label("policy", self._policies)
        origins |= match(old, new, self._plan.scenario.sweep, names, self._policies)
        sizes = {origin.dimension: origin.entries.max() + 1 for origin in origins.values() if origin.dimension}
        if len(old.grid) != len(names.keys() - {"point of the sweep"}) or not sizes.items() <= held.sizes.items():
            raise Mismatch("a selection of the results of its scenario")
        return origins

    def _check_inputs(self) -> None:
        if "inputs" in self._held.attributes:
            old, new = (json.loads(owner.attributes["inputs"]) for owner in (self._held, self._layout))
        else:
            old, new = (owner.attributes["trace_digests"] for owner in (self._held, self._layout))
        for key, digests in old.items():
            if not set(digests) <= set(new.get(key, ())):
                why = "this SciPy draws another sample" if key == "sample" else f"its trace differs, under {key}"
                raise Mismatch(f"another scenario ({why})")

    def _numbers_of(self, held_points: np.ndarray) -> np.ndarray:
        """The plan's numbers for some points of the store."""
        held, sweep = self._held, self._plan.scenario.sweep
        shape = [held.sizes[name] for name in held.swept]
        entries = dict(zip(held.swept, np.unravel_index(held_points, shape), strict=True)) if shape else {}
        numbers = np.zeros(len(held_points), int)
        for axis in sweep.axes:
            origin = self.origins[axis.name]
            found, places = np.unique(origin.entries, return_index=True)
            numbers = numbers * axis.size + places[found >= 0][entries.get(origin.dimension or "", 0)]
        return numbers

    def _check_code(self, code: UserCode) -> None:
        attributes = self._held.attributes
        if attributes["format_version"] == 1:
            return
        if "code" not in attributes:  # as in results that were saved from memory
            if Outline(attributes["scenario"], {}).has_code() and self._plan.command == "run":
                raise Mismatch("results of a user's code, with no record of what that computes")
            return
        record = json.loads(attributes["code"])
        points = self._numbers_of(np.array(record["points"])).tolist()
        for subject, digests in record["digests"].items():
            if code.digests(subject, points) != digests:
                then, now = attributes["versions"], self._layout.attributes["versions"]
                older = " and ".join(f"{name} {then[name]}" for name in ("jaxcache", "jax") if then[name] != now[name])
                doubt = f", or seems to, since the store was begun with {older}" if older else ""
                raise Mismatch(f"results of other code (that of {subject} now computes something else{doubt})")

    def _affected_policies(self, correction: Correction, family: Family) -> set[str]:
        if correction.cells is None or self._plan.command != "run":
            return set()
        labels = self._layout.values["policy"]
        return {label for label in labels if isinstance(family.policies(label).make(0), correction.cells)}

    def _families(self, wanted: np.ndarray) -> list[Family]:
        """Those of the plan's points where an array over the sweep is true."""
        return [family for _, family in self._plan.families.among(np.flatnonzero(wanted))]

    def _in_store(self) -> np.ndarray:
        """Over the plan's sweep: whether the store has a place for the point."""
        found = np.ones(self._plan.scenario.sweep.shape, bool)
        for has_entry in np.ix_(*(self.origins[name].entries for name in self._layout.swept)):
            found &= has_entry >= 0
        return found

    def _corrections(self) -> list[Correction]:
        """Those that results in the store have missed."""
        named = self._held.attributes.get("uncorrected", "").split()
        later = [one for one in CORRECTIONS if one.since > self._revision and self._plan.command in one.commands]
        families = self._families(self._in_store()) if later else []

        def missed(correction: Correction, family: Family) -> bool:
            affects = correction.points or self._affected_policies(correction, family).intersection(self._policies)
            return bool(affects and correction.concerns(family))

        found = [one for one in later if any(missed(one, family) for family in families)]
        return [one for one in CORRECTIONS if one.name in named or one in found]

    def _complete(self, flag: str) -> np.ndarray:
        """Over the plan's points, and for `done` its policies: whether the store has all that the plan asks."""
        held, order = self._store.state.flags[flag], list(self._held.swept)
        if flag == "done":
            replicates = self._layout.sizes["replicate"]
            held = held[..., :replicates].all(axis=-1) & (held.shape[-1] >= replicates)
            order.append("policy")
        origins = [self.origins[name] for name in self._layout.variables[flag].dimensions if name != "replicate"]
        held = np.transpose(held, [order.index(origin.dimension) for origin in origins if origin.dimension])
        for axis, origin in enumerate(origins):
            held = held if origin.dimension else np.expand_dims(held, axis)
            lacking = np.zeros_like(held.take([0], axis))  # which is what an entry of -1 takes
            held = np.concatenate([held, lacking], axis).take(origin.entries, axis)
        return held

    @property
    def moves(self) -> bool:
        """Whether what the store has must go to other places."""
        if self._held.swept != self._layout.swept:
            return True
        return not all(origin.only_appends for origin in self.origins.values())

    def is_finished(self) -> bool:
        """Whether the store has all that the plan asks, just as it lies."""
        flags = self._layout.variables.keys() & {"done", "solved"}
        return not self.moves and all(self._complete(flag).all() for flag in flags) and not self._store.needs_mending()

    def _would_mix(self, correction: Correction) -> bool:
        if correction.points and any(map(correction.concerns, self._families(~self._complete("solved")))):
            return True
        if "done" not in self._layout.variables:
            return False
        done = self._complete("done")
        return any(
            label in self._affected_policies(correction, family) and correction.concerns(family)
            for column, label in enumerate(self._layout.values["policy"])
            for family in self._families(~done[..., column])
        )

    def _has_other_delays(self) -> bool:
        """The default grid of delays follows from the whole sweep, and a cell has values on its own grid alone."""
        held, wanted = self._held.arrays.get("delay"), self._layout.values.get("delay", ())
        if held is None or "delay" in self._store.state.lost_labels:
            return held is not None and held.shape != (len(wanted),)
        return not np.array_equal(held.values[...], wanted)

    def check_additions(self) -> None:
        """Refuse if what is left to do would not fit with what is there."""
        if self._revision > NUMBERS:
            raise self._refusal("results of a later jaxcache, which gives other numbers", "upgrade it")
        for name in self._held.arrays.keys() - self._layout.variables.keys():
            raise self._refusal(f"the variable {name}, which this run does not give")
        if self._has_other_delays():
            holding = "the distribution of delay on a grid that does not cover the new points"
            raise self._refusal(holding, "choose another path, and list `delays` if the study is to grow")
        for correction in filter(self._would_mix, self._outdated):
            holding = (
                f"results that have since been corrected and would be mixed with new ones ({_listed([correction])})"
            )
            raise self._refusal(holding, "choose another path")

    def warn_of_corrections(self) -> None:
        if self._outdated:
            warnings.warn(
                f"{self._store.name} holds results that have since been corrected ({_listed(self._outdated)}). "
                "Run the scenario into a new store; docs/stores.md has the details",
                JaxcacheWarning,
                stacklevel=4,
            )

    def all_origins(self) -> dict[str, Origin]:
        """With the parameters of a solve, which matter only once results are added."""
        try:
            return self.origins | self._by_label("parameter", self._labels("parameter"))
        except Mismatch as mismatch:
            raise self._refusal(str(mismatch)) from None

    def omitted(self) -> set[str]:
        """What the plan has and the store goes without: the variables that results gained after it was begun."""
        variables, labels = self._layout.variables, self._layout.labels
        if self._held.attributes["versions"]["jaxcache"] == jaxcache.__version__:
            return set()
        omitted = variables.keys() - self._held.arrays.keys() - _AT_SOME_POINTS - {"solved", *labels}
        used = {
            dimension for name in variables.keys() - omitted - set(labels) for dimension in variables[name].dimensions
        }
        return omitted | {name for name in labels if not used.issuperset(variables[name].dimensions)}

    def attributes(self) -> dict[str, Any]:
        """The plan's, with those that the store keeps whatever is added to it."""
        held = self._held.attributes
        attributes = self._layout.attributes | {name: held[name] for name in ("versions", "device")}
        if self._outdated:
            attributes["uncorrected"] = " ".join(correction.name for correction in self._outdated)
            if "optimum_note" not in held:  # it would describe an optimum that the store does not have
                attributes.pop("optimum_note", None)
        return attributes


def _listed(corrections: list[Correction]) -> str:
    return "; ".join(f"{correction.name}: {correction.what}" for correction in corrections)
