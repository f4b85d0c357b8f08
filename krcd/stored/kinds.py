"""The vocabulary of the stored format: every kind of record that a state can hold.

A state names a record's kind, and never its class or module. A kind keeps its name for good. Beside
it stands the class or function that serves it today, and after that any names by which releases up
to 0.3.0 stored it. So to rename a class, put its new name first here; to move one, do nothing.
"""

from __future__ import annotations

# Public classes, and the records of a study's description, are stored under their own names.
_OWN = """
    KRCD KRCDResults HausmanResults PanelHausmanResults Comparison SensitivityResults PowerResults
    ROCDResults MEICMResults CNFResults Effect Estimate Strength Trace Document Table About
    CopulaResults
    Options Study Labels Columns Factor NegativeControl FittedModel Settings
"""

KINDS = {name: name for name in _OWN.split()} | {
    # Rows
    "block": "Block",
    "sparse_columns": "SparseColumns",
    "rows_in_memory": "MemoryRows",
    "rows_in_partitions": "DaskRows",
    "formula_as_written": "Written",
    "sample": "SampleFacts",
    # How a partition's rows are read
    "partition_reader": "PartitionReader",
    "formula_terms": "Plan",
    "formula_expression": "Expression",
    "formula_control": "Control",
    "column_layout": "Layout",
    "column_coding": "Coding",
    "causes": "Causes",
    "follow_up_columns": "FollowUpColumns",
    "control_column": "ControlColumn",
    # Rows derived from those, which only a study that is pickled alone holds
    "changed_rows": "ChangedRows",
    "two_changes": "composed _then",
    "no_clusters": "without_clusters _unclustered",
    "rows_of_two_arms": "in_pair _in_pair",
    "arm_indicator": "as_indicator _as_indicator",
    "other_arms": "with_other_arms _with_other_arms",
    # The KRCD test
    "fit": "Fit",
    "z_scores": "ZScores",
    "largest_z": "LargestZ",
    "joint_test": "JointTest",
    "trace_fit": "TraceFit",
    "directed_test": "DirectedTest",
    "shape_test": "ShapeTest",
    "treatment_fit": "TreatmentFit",
    # Effects
    "estimates": "Estimates",
    "adjustment": "Adjustment",
    "adjusted_effect": "Partialled",
    "column_scale": "Scale",
    "covariate_moments": "CovariateMoments",
    "measures": "Measures",
    "measure": "Measure",
    "outcome": "Outcome",
    "overlap": "Overlap",
    "curves": "Curves",
    "two_means": "TwoMeans",
    "mid_p": "MidP",
    "control_fit": "ControlFit",
    "correction": "Correction",
    # Sensitivity
    "oster": "Oster",
    "ratio_sensitivity": "RatioSensitivity",
    # A summary's tables
    "facts_table": "_Facts",
    "grid_table": "_Grid",
    # Functions of releases up to 0.3.0, whose arguments `migrations` turns into records
    "former_function": "former_function _block _block_with _formula_studies array_study",
}

_BY_NAME = {name: kind for kind, names in KINDS.items() for name in names.split()}


def kind_of(name: str) -> str:
    """Of a class or function, by its name in any release. What has no kind stays as it is."""
    return name if name in KINDS else _BY_NAME.get(name, name)


def name_of(kind: str) -> str:
    """The class or function that serves a kind today."""
    return KINDS.get(kind, kind).split()[0]
