"""The same small table, saved in the ways that people and their programs save it."""

import gzip
import io

import numpy as np
import pandas as pd
import pytest
from xarray.testing import assert_identical

from mortzoo import InputError, MortzooWarning
from mortzoo.data.reading import read

pytestmark = pytest.mark.filterwarnings("error")

HEAD = "year,age,deaths,exposure\n"
BODY = "2000,60,12.5,1500.25\n2000,61,0,980\n2001,60,11,1400\n2001,61,14,12345.5\n"
CLEAN = HEAD + BODY
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")

FORMS = {
    "clean": CLEAN,
    "bom": CLEAN.encode("utf-8-sig"),
    "utf-16": CLEAN.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": CLEAN.encode("utf-16-be"),
    "code page": ("Mortalité – été\n" + CLEAN).encode("cp1252"),
    "gzip": gzip.compress(CLEAN.encode()),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "semicolons": CLEAN.replace(",", ";"),
    "spaces": CLEAN.replace(",", "   "),
    "space after commas": CLEAN.replace(",", ", "),
    "sep line": "sep=;\n" + EUROPEAN,
    "decimal commas": EUROPEAN,
    "thousands points": EUROPEAN.replace("1400", "1.400").replace("12345", "12.345"),
    "thousands spaces": EUROPEAN.replace("1400", "1\xa0400").replace("12345", "12 345"),
    "thousands commas": CLEAN.replace("1400", '"1,400"').replace("12345.5", '"12,345.5"'),
    "exponents": CLEAN.replace("1400", "1.4E+03").replace("2001", "2001.0"),
    "case and spacing": " YEAR , Age,DEATHS ,Central  Exposure\n" + BODY,
    "Dx and Ex": "Calendar_Year,x,Dx,Ex\n" + BODY,
    "population": "year,age,deaths,Population\n" + BODY,
    "remarks in brackets": "year,Age (years),D(x),Exposures (person-years)\n" + BODY,
    "title": "Deaths, exposure and age by year\n\n# Exported: 2020-01-02\n" + CLEAN,
    "title with commas over semicolons": "Deaths, exposure, age, year, sex\n" + EUROPEAN,
    "units row": HEAD + "-,years,count,years\n" + BODY,
    "empty rows": CLEAN.replace("980\n", "980\n\n,,,\n  \n") + ",,,\n\n",
    "total rows": CLEAN.replace("980\n", "980\n2000,All ages,12.5,2480.25\n") + "Total,,37.5,16225.75\n",
    "unlabelled total": CLEAN + ",,37.5,16225.75\n",
    "footnotes": CLEAN + "\nSource: our own office, 2020\n1. Provisional figures\n",
    "repeated header": CLEAN.replace("980\n", "980\n" + HEAD),
    "row order": HEAD + "".join(reversed(BODY.splitlines(keepends=True))),
    "R's row names": '"year" "age" "deaths" "exposure"\n'
    + "".join(f'"{n + 7}" {line.replace(",", " ")}\n' for n, line in enumerate(BODY.split())),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "other columns": "id,country,year,age,deaths,exposure,rate\n"
    + "".join(f"{n},NL,{line},0.1\n" for n, line in enumerate(BODY.split())),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_same_dataset(form, save, small):
    assert_identical(read(save(FORMS[form])), small)


def test_frames_and_open_files_are_read_and_left_alone(small):
    frame = pd.read_csv(io.StringIO(CLEAN))
    before = frame.copy()
    for source in (frame, frame.set_index(["year", "age"]), frame.convert_dtypes(), io.StringIO(CLEAN)):
        assert_identical(read(source), small)
    pd.testing.assert_frame_equal(frame, before)
    assert_identical(read(small.to_dataframe()), small)


def test_columns_names_the_rest_in_either_direction(save, small):
    path = save("Jaartal,age,Tote,Bestand\n" + BODY)
    with pytest.raises(InputError, match=r"no deaths column.*'Tote'.*--columns"):
        read(path)
    assert_identical(read(path, columns={"year": "jaartal", "deaths": "Tote", "Bestand": "exposure"}), small)
    with pytest.raises(InputError, match="no column 'Toten'"):
        read(path, columns={"deaths": "Toten"})


def test_a_unit_in_the_header_is_applied(save):
    assert read(save("year,age,deaths,Population (thousands)\n2000,60,3,1.5\n")).exposure.item() == 1500
    assert read(save(HEAD + ",,,thousands\n2000,60,3,1.5\n")).exposure.item() == 1500


@pytest.mark.parametrize("pair", ["F M", "women men", "Female MALE", "Females Males"])
def test_sex_spellings(pair, save):
    female, male = pair.split()
    data = read(save(f"Gender,{HEAD}{male},2000,60,2,50\n{female},2000,60,1,50\n"))
    assert data.deaths.dims == ("age", "year", "sex")
    assert data.deaths.to_series().droplevel([0, 1]).to_dict() == {"female": 1, "male": 2}


def test_sex_codes_are_asked_about(save):
    path = save(f"sex,{HEAD}1,2000,60,2,50\n2,2000,60,1,50\n")
    with pytest.raises(InputError, match=r"row 2.*'1' is not a sex.*--codes"):
        read(path)
    assert read(path, codes={1: "male", 2: "F"}).deaths.sel(sex="male").item() == 2


@pytest.mark.parametrize(
    "header",
    [
        "year,age,deaths_m,exposure_m,deaths_f,exposure_f",
        "year,age,Male deaths,Male population,Deaths (female),Female population",
        ",,Men,,Women,\nyear,age,deaths,exposure,deaths,exposure",
    ],
)
def test_sexes_side_by_side(header, save):
    data = read(save(header + "\n2000,60,2,50,1,70\n"))
    assert list(data.sex) == ["female", "male"]
    assert (list(data.deaths.values.flat), list(data.exposure.values.flat)) == ([1, 2], [70, 50])


@pytest.mark.parametrize(
    "ages",
    [
        ["0", "1-4", "5-84", "85+"],
        ["<1", "1–4 years", "5 to 84", "85 and over"],
        ["Under 1 year", "01 - 04", "Ages 5—84", "85+ years"],
    ],
)
def test_age_spellings(ages, save):
    data = read(save(HEAD + "".join(f"2000,{age},1,50\n" for age in ages), encoding="cp1252"))
    assert list(data.age) == [0, 1, 5, 85]
    assert list(data.age_width) == [1, 4, 80, np.inf]


def test_bare_ages_in_steps_are_groups_and_say_so(save):
    with pytest.warns(MortzooWarning, match="starts of groups.*10-14"):
        data = read(save(HEAD + "".join(f"2000,{age},1,50\n" for age in (0, 1, 5, 10))))
    assert list(data.age_width) == [1, 4, 5, 5]


def test_absent_ages_and_years_are_filled_in_as_missing(save):
    with pytest.warns(MortzooWarning) as caught:
        data = read(save(CLEAN + "2004,64,1,50\n"))
    assert "ages 62-63" in str(caught[0].message)
    assert "years 2002-2003" in str(caught[1].message)
    assert (data.deaths.shape, data.deaths.count()) == ((5, 5), 5)


@pytest.mark.parametrize("mark", ["NA", ".", "", "n/a", "NaN"])
def test_missing_marks(mark, save):
    data = read(save(CLEAN.replace("11,1400", f"{mark},{mark}")))
    assert data.sel(age=60, year=2001).to_dataarray().isnull().all()
    assert data.deaths.sum() == 26.5


def test_deaths_with_unknown_exposure_are_reported(save):
    with pytest.warns(MortzooWarning, match="no known exposure at age 60, year 2001"):
        assert read(save(CLEAN.replace("1400", "NA"))).exposure.count() == 3


def test_a_dash_is_missing_unless_it_is_declared_zero(save, small):
    path = save(CLEAN.replace(",0,", ",-,"))
    with pytest.warns(MortzooWarning, match="1 cells marked '-'"):
        assert read(path).deaths.count() == 3
    assert_identical(read(path, codes={"-": 0}), small)


@pytest.mark.parametrize(("number", "point", "comma"), [("1,234", 1234, 1.234), ("1.234", 1.234, 1234)])
def test_a_number_that_could_be_either_is_asked_about(number, point, comma, save):
    path = save(f"year;age;deaths;exposure\n2000;60;1;{number}\n")
    with pytest.raises(InputError, match=r"row 2.*ambiguous.*--decimal"):
        read(path)
    assert read(path, decimal=".").exposure.item() == point
    assert read(path, decimal=",").exposure.item() == comma


@pytest.mark.parametrize(
    ("label", "encoding"), [("cœur, é", "cp1252"), ("болезни системы кровообращения", "cp1251")]
)
def test_a_detected_code_page_is_reported_where_it_shapes_a_label(label, encoding, save):
    path = save(f'cause,{HEAD}"{label}",2000,60,1,50\n', encoding=encoding)
    with pytest.warns(MortzooWarning, match=encoding):
        assert read(path).cause.item() == label
    assert read(path, encoding=encoding).cause.item() == label


def test_a_stray_byte_does_not_spoil_a_utf8_file(save):
    content = f"cause,{HEAD}Ménière déjà-vu Zoë,2000,60,1,50\n".encode().replace("ë".encode(), b"\xeb")
    with pytest.warns(MortzooWarning, match="utf-8 mixed with cp1252"):
        assert read(save(content)).cause.item() == "Ménière déjà-vu Zoë"


def test_causes_share_one_exposure_and_their_total_is_left_out(save):
    rows = f"cause,{HEAD}Heart,2000,60,1,50\nother,2000,60,2,50\nAll causes,2000,60,3,50\n"
    data = read(save(rows + "heart ,2001,60,1,40\nHeart,2002,60,1,40\n"), absent_rows="missing")
    assert (list(data.cause), data.exposure.dims, data.deaths.sum()) == (
        ["Heart", "other"],
        ("age", "year"),
        5,
    )
    with pytest.warns(MortzooWarning, match="differ from the sum"):
        read(save(rows.replace(",3,", ",4,")))
    with pytest.raises(InputError, match="differs between causes at age 60, year 2000"):
        read(save(rows.replace("2,50", "2,51")))


@pytest.mark.parametrize("labels", [("NA", "UK"), ("1", "2")])
def test_population_names_groups_beside_an_exposure(labels, save):
    data = read(save(f"population,{HEAD}" + "".join(f"{label},2000,60,1,50\n" for label in labels)))
    assert tuple(data.population) == labels


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (CLEAN.replace("11,", "-11,"), r"row 4, column 'deaths': '-11' is negative"),
        (CLEAN.replace("11,", "−11,"), "is negative"),
        (CLEAN + "2000,61,1,5\n", "duplicate cell: age 61, year 2000 is in row 3 and again in row 6"),
        (CLEAN.replace("1400", "0"), "deaths without exposure at age 60, year 2001"),
        (CLEAN.replace("1400", "about 1400"), "row 4.*not a number"),
        (CLEAN.replace("1400", "inf"), "row 4.*not a number"),
        (CLEAN.replace("1400", '"14,00"'), "mixes decimal points"),
        (CLEAN.replace("12.5", "12,5"), "row 2.*beyond the last header"),
        (CLEAN.replace(",", " ").replace("11 ", ""), "row 4.*short row"),
        (CLEAN + "2002;60;3;100\n", "row 6"),
        (CLEAN.replace("2001,60", ",60"), "row 4.*an empty cell is not a single calendar year"),
        (CLEAN.replace("2001,60", "2001,04-Jan"), "row 4.*not an age"),
        (CLEAN.replace("2001,60", "2001,60.5"), "row 4.*not an age"),
        (CLEAN.replace("2001,60", "2001,60-64"), r"60-64 \(row 4\).*overlap"),
        (CLEAN.replace("1400", '"1400'), "quote left open"),
        ("year,age,exposure,deaths\n" + BODY, "swapped"),
        ("year,age,D,Dx,exposure\n2000,60,1,2,50\n", "several columns that could be deaths"),
        ("year,age,deaths,Exposure (months)\n" + BODY, "no exposure column"),
        ("age,deaths,exposure\n60,1,50\n", "no year column"),
        (BODY, "no age column"),
        (HEAD, "no rows"),
        (" \n", "is empty"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x01\x02", "not a text table"),
        (b"\xd0\xcf\x11\xe0rest", "save it as xlsx"),
        (b"PK\x03\x04rest", "damaged"),
        (b"RDX3\nX\nrest", "damaged"),
        (gzip.compress(CLEAN.encode())[:-9], "damaged"),
        ("<html><body>Please log in</body></html>", "a web page.*login"),
    ],
    ids=lambda value: value if isinstance(value, str) and "\n" not in value else "",
)
def test_bad_input_names_its_cause(content, message, save):
    with pytest.raises(InputError, match=message):
        read(save(content))


def test_a_path_that_cannot_be_read(tmp_path):
    for path in (tmp_path, tmp_path / "absent.csv"):
        with pytest.raises(InputError, match="Cannot read"):
            read(path)
