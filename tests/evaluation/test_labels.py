import pytest

from wakeflow.errors import InputError
from wakeflow.evaluation.cases import labelled_sources
from wakeflow.evaluation.labels import Label, label_table, read_labels

LABELS = [
    Label("é.png", (10.5, 20.0), 135.0, (12.0, 20.0), (("turbulent", 135.0), ("kelvin", 153.5)), "alos-2", 1),
    Label("b.png", (1.0, 2.0), None, None, ()),
]


@pytest.mark.parametrize(
    "style", [{}, {"sep": ";", "decimal": ",", "encoding": "utf-8-sig"}, {"sep": "\t", "encoding": "utf-16"}]
)
def test_labels_survive_a_spreadsheet(tmp_path, style):
    label_table(LABELS).to_csv(tmp_path / "labels.csv", index=False, **style)
    assert read_labels(tmp_path / "labels.csv") == LABELS


def test_direction_only_labels_have_no_arms(samples):
    labels = read_labels(samples / "wakes" / "labels.csv")
    assert {label.arms for label in labels} == {None}
    assert {label.direction_deg is None for label in labels} == {True, False}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("image,row,col\na,1,2", "no labels"),
        ("image,row,col,has_wake\n", "no labelled ships"),
        ("image,col,has_wake\na,2,0", "no column named row"),
        ("image,row,col,has_wake\na,1,2,0\na,1,2,1", "line 3: a wake needs its direction_deg"),
        ("image,row,col,has_wake\na,1,2,maybe", "write 1 or 0"),
        ("image,row,col,has_wake\na,1,2,", "has_wake is empty"),
        ("image,row,col,has_wake,direction_deg\na,1,2,0,45", "but a direction is given"),
        ("image,row,col,direction_deg\na,,2,45", "row must not be empty"),
        ("image,row,col,direction_deg\na,1,2,999", "from 0 to 360"),
        ("image,row,col,direction_deg,apex_row\na,1,2,9,4", "both apex_row and apex_col"),
        ("image,row,col,direction_deg\nmissing.png,1,2,9", "'missing.png' is not at"),
    ],
)
def test_bad_labels_are_refused_by_file_and_cause(tmp_path, text, message):
    (tmp_path / "mine.csv").write_text(text)
    with pytest.raises(InputError, match=f"mine.csv.*{message}"):
        labelled_sources(tmp_path / "mine.csv")
