"""The closed list of codes for warnings and errors. docs/problems.md explains each."""

from enum import StrEnum, auto


class Code(StrEnum):
    """A code's value is its name in lower case, and is part of the public interface."""

    # The call.
    BAD_ARGUMENT = auto()
    STORAGE = auto()
    WORKER_LOST = auto()
    NESTED_RESULT = auto()
    INPUT_CHANGED = auto()
    GROUPS_FAILED = auto()

    # Reading the columns.
    NO_ROWS = auto()
    UNREADABLE_VALUES = auto()
    AMBIGUOUS_VALUES = auto()
    UNUSABLE_VALUES = auto()
    NULL_VALUES = auto()
    CONFLICTING_VALUES = auto()
    DUPLICATE_ROWS = auto()
    IDS_SPELT_IN_TWO_WAYS = auto()
    TOO_MANY_CATEGORIES = auto()
    TOO_SPARSE_A_PANEL = auto()
    TOO_LARGE_A_PANEL = auto()
    CODES_OR_AMOUNTS = auto()

    # Periods and launches.
    NO_TREATED_UNIT = auto()
    SWITCHES_OFF = auto()
    ZERO_LAUNCH = auto()
    WRAPPED_PERIODS = auto()
    PARTLY_TREATED_PERIOD = auto()
    HIDDEN_LAUNCH = auto()
    LAUNCH_AFTER_END = auto()
    UNEVEN_EVENT_TIME = auto()
    CLOSED_TIMES = auto()
    OTHER_SEASON = auto()
    SHORT_HISTORY = auto()

    # Suspect data.
    OUTAGE = auto()
    PARTIAL_LOAD = auto()
    SUSPECT_COVARIATE = auto()
    REDUNDANT_CONTROLS = auto()
    IDLE_CONTROLS = auto()
    TOTAL_AMONG_UNITS = auto()
    ABSENT_ZEROS = auto()

    # Gaps, and units that are left out.
    GAPS = auto()
    FILLED_GAPS = auto()
    TREATED_GAPS = auto()
    DROPPED_UNITS = auto()
    SPARSE_UNITS = auto()
    ALWAYS_TREATED = auto()
    FEW_PRE_PERIODS = auto()

    # The estimate.
    TOO_LITTLE_HISTORY = auto()
    TOO_FEW_CONTROLS = auto()
    TOO_FEW_CLUSTERS = auto()
    NO_CONTROLS_ALIKE = auto()
    UNSEEN_FACTOR = auto()
    NUMERICAL_FAILURE = auto()
    RANK_HELD_DOWN = auto()
    NO_CONVERGENCE = auto()
    UNLIKE_CONTROLS = auto()
    WEIGHTED_BIAS = auto()
    HEAVY_UNITS = auto()
    MISSING_WEIGHTS = auto()
    DOUBTFUL_CLUSTERS = auto()
    TRAIT_NOT_ALLOWED = auto()
    ALMOST_A_TRAIT = auto()
    UNUSED_COVARIATE = auto()
    DOUBTFUL_SLOPE = auto()

    # Tables, checks and plans.
    NO_CELL_TO_COUNT = auto()
    NO_GROUPS_TO_COMPARE = auto()
    TOO_LONG_A_TABLE = auto()
    LOOKS_CAN_CHANGE = auto()
    AFTER_PLANNED_END = auto()
    NO_LIFT = auto()
    LOGARITHM = auto()
    UNTESTED_UNITS = auto()
    SPEND_MISMATCH = auto()
    DOUBTFUL_RETURNS = auto()
    UNCLEAR_SPEND = auto()
    SPEND_AND_A_FALL = auto()
    EFFECT_AFTER_EXIT = auto()
    SHORT_COOLDOWN = auto()
    NO_TEST_UNITS = auto()
    POOR_TEST_UNITS = auto()
    NO_DESIGN = auto()

    @property
    def phrase(self) -> str:
        """How a warning counts the groups that failed for this reason."""
        return _PHRASES.get(self, self.replace("_", " "))


_PHRASES = {
    Code.BAD_ARGUMENT: "other faults",
    Code.SWITCHES_OFF: "treatment that switches off",
    Code.UNSEEN_FACTOR: "a factor that the controls do not show",
    Code.TRAIT_NOT_ALLOWED: "a covariate that never changes",
    Code.NO_TEST_UNITS: "no test units, or no others",
}
