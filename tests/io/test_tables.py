"""LED tables as they are really saved."""

import re

import numpy as np
import pytest

import distrecon
from tests import scans


def semicolons(text):
    return re.sub(r"(\d)\.(\d)", r"\1,\2", text.replace(",", ";"))


def reversed_rows(text):
    header, *rows = text.splitlines()
    return "\n".join([header, *rows[::-1]])


def swapped_columns(text):
    return re.sub(r"(.*),(.*),(.*)", r"\3,\1,\2", text)


@pytest.mark.parametrize(
    "change",
    [
        semicolons,
        reversed_rows,
        swapped_columns,
        lambda text: "sep=;\n" + semicolons(text),
        lambda text: text.replace(",", "\t"),
        lambda text: semicolons(text).replace(";", "\t"),
        lambda text: text.replace(",", "   "),
        lambda text: text.replace(",", "\t\t"),
        lambda text: text.replace(",", "\t").replace("tif\t", "tif\t\t"),
        lambda text: re.sub(r"(\d)\n", r"\1 #ok\n", text),
        lambda text: text.replace(",", " , "),
        lambda text: re.sub(r"[^;\n]+", r'"\g<0>"', semicolons(text)).replace(";", ","),
        lambda text: text.replace("\n", "\r\n"),
        lambda text: text.replace("\n", "\r"),
        lambda text: text.replace("\n", ",,\n,,,,\n\n"),
        lambda text: text.replace("file,na_row,na_col", " File , NA_Row,NA col "),
        lambda text: text.replace("na_row,na_col", "na_row (NA),na_col [-]"),
        lambda text: "LEDs of 3 May, with na_row, na_col\n\n" + text,
        lambda text: "# file,na_col,na_row\n" + text.replace("\n", "\n# checked, twice\n"),
        lambda text: text.replace("-", "\N{MINUS SIGN}"),
        lambda text: text.replace("led_", "C:\\scans\\LED_"),
    ],
)
def test_a_table_reads_the_same_however_it_is_laid_out(scan, change):
    (scan.path / "leds.csv").write_bytes(change(scan.table).encode())
    scan.assert_reads_as_clean()


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252"])
def test_tables_and_toml_read_the_same_in_any_encoding(scan, encoding):
    (scan.path / "images/led_1.tif").rename(scan.path / "images/led_1é.tif")
    (scan.path / "leds.csv").write_text(scan.table.replace("led_1.", "led_1é."), encoding=encoding)
    scan.toml.write_text("# in µm\n" + scan.toml.read_text(), encoding=encoding, newline="\r\n")
    notes = scan.assert_reads_as_clean()["notes"]
    assert sum("Windows-1252" in note for note in notes) == (2 if encoding == "cp1252" else 0)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda text: text.replace("0.2,", "abc,", 1), ["line 3", "na_row", "'abc'"]),
        (lambda text: text.replace("0.2,", "nan,", 1), ["line 3", "'nan'"]),
        (lambda text: text.replace("0.2,", ",", 1), ["line 3", "empty"]),
        (lambda text: text.replace("0.2,", "0,2,", 1), ["line 3", "4 values", "3 columns"]),
        (lambda text: text.replace("na_col", "na_x"), ["na_row and na_col"]),
        (lambda text: text.replace("file", "na_row"), ["two columns"]),
        (
            lambda text: text.replace("na_row,na_col", "na_row (deg),na_col (deg)"),
            ["'deg'", "sine"],
        ),
        (lambda text: text.replace("na_col", "na_col [mm]"), ["'mm'", "[illumination]"]),
        (lambda text: "# Units: mrad\n" + text, ["'mrad'"]),
        (lambda text: text.split("\n")[0], ["no rows"]),
        (lambda text: "", ["header"]),
        (lambda text: "PK\x03\x04\x00\x00" + text, ["not a text file"]),
        (lambda text: text.replace("led_2.", "led_1."), ["twice: led_1.tif", "table: led_2.tif"]),
        (lambda text: text[: text.index("led_12")], ["11 LEDs", "12 frames", "led_12.tif"]),
    ],
)
def test_a_faulty_table_is_refused_with_the_place(scan, change, words):
    (scan.path / "leds.csv").write_text(change(scan.table))
    scan.assert_refused("leds.csv", *words)


def test_a_missing_frame_is_refused_with_both_counts(scan):
    (scan.path / "images/led_5.tif").unlink()
    scan.assert_refused("12 LEDs", "11 frames", "Missing: led_5.tif")
    scan.set(illumination="unnamed.txt").assert_refused("12 LEDs", "11 frames", "skip 5")


def test_the_columns_may_stand_in_the_scan_file(scan):
    rows, columns = scans.LEDS.T.tolist()
    scan.set(illumination={"na_row": rows, "na_col": columns}).assert_reads_as_clean()
    scan.set(illumination={"na_row": rows, "na_col": columns[1:]}).assert_refused("12", "11")


def board_leds(count, **keys):
    board = {"pitch_mm": 4, "distance_mm": 79, "rows": 3, "columns": 3, **keys}
    facts = distrecon.info(scans.in_memory(scans.counts((count, 4, 4)), board))
    return np.array(facts["geometry"]["illumination_na"])


@pytest.mark.parametrize(
    ("keys", "places"),
    [
        ({"order": "spiral"}, [(0, 0), (1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1)]),
        ({"order": "rows"}, [(-1, -1), (0, -1), (1, -1), (-1, 0)]),
        ({"order": "columns"}, [(-1, -1), (-1, 0), (-1, 1), (0, -1)]),
        ({"order": "snake"}, [(-1, -1), (0, -1), (1, -1), (1, 0)]),
        ({"order": "spiral", "flip_y": True}, [(0, 0), (1, 0), (1, -1)]),
        (
            {"order": "spiral", "rotation_deg": 90, "offset_x_mm": 2},
            [(0.5, 0), (0.5, 1), (-0.5, 1)],
        ),
    ],
)
def test_a_boards_light_runs_from_each_led_to_the_axis(keys, places):
    x, y = 4.0 * np.transpose(places)
    expected = -np.stack([y, x], axis=1) / np.sqrt(x**2 + y**2 + 79**2)[:, None]
    np.testing.assert_allclose(board_leds(9, **keys)[: len(places)], expected, atol=1e-12)


def test_a_board_gives_the_algae_scans_table(measured):
    table = np.loadtxt(
        measured("idt-algae") / "leds.csv", delimiter=",", skiprows=1, usecols=(1, 2)
    )
    leds = board_leds(89, order="rows", rows=11, columns=11, radius_mm=20.5, flip_x=True)
    np.testing.assert_allclose(leds, table, atol=1e-6)


def test_a_column_of_file_names_is_used_whatever_it_is_called(scan):
    (scan.path / "leds.csv").write_text(reversed_rows(scan.table).replace("file", "Image"))
    scan.assert_reads_as_clean()


def test_a_stack_follows_the_rows_unless_the_names_disagree_with_them(scan):
    np.save(scan.path / "s.npy", scan.frames)
    assert "one stack" in scan.set(frames="s.npy").assert_reads_as_clean()["notes"][0]
    (scan.path / "leds.csv").write_text(reversed_rows(scan.table))
    scan.assert_refused("leds.csv", "out of their order", "s.npy")


def test_names_with_signs_get_a_note_about_their_order(scan):
    (scan.path / "images/led_12.tif").rename(scan.path / "images/led_-6.tif")
    assert "led_-6.tif" in distrecon.info(scan.set(illumination="unnamed.txt").toml)["notes"][0]
