"""How well the two models fit each person: the chapter's Table 1."""

from collections.abc import Sequence

from neurobeat_service.cohort import wording
from neurobeat_service.cohort.paired import as_array, paired_test
from neurobeat_service.cohort.people import Person
from neurobeat_service.cohort.results import Section
from neurobeat_service.studies.findings import Cell, Table
from neurobeat_service.studies.model_quality import QUALITY, quality_rows
from neurobeat_service.studies.testing import LEVEL

_COMPARED = {"valid_share": "Valid share", "median_order": "Median order", "share_over_30": "Share of orders over 30"}


def quality_section(people: Sequence[Person]) -> Section:
    fitted = [[person.label | row for row in quality_rows(person.segments)] for person in people if person.segments]
    table = Table.of(
        "model_quality", "Each person", ["person", "group", *QUALITY], (row for two in fitted for row in two)
    )
    rows: list[list[Cell]] = []
    for name, label in _COMPARED.items():
        test = paired_test(
            as_array([[row[name] for row in two] for two in fitted], 2), ("arfima", "ar"), len(_COMPARED)
        )
        medians = [wording.figure(test["median_arfima"]), wording.figure(test["median_ar"])]
        rows.append([label, test["people"], *medians, wording.p_value(test["p_bonferroni"]), test["note"]])
    columns = ["Measure", "People", "ARFIMA", "AR", "p, corrected", "Note"]
    note = (
        "A fit is valid if it leaves uncorrelated residuals, which a right model fails to do in "
        f"{LEVEL:.0%} of segments. The tests are Wilcoxon's, with Bonferroni's correction."
    )
    return Section("Model quality", [note], [table], [Table("quality", "Medians across people", columns, rows)])
