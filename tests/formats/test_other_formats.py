"""Tables that are not CSV."""

import bz2
import gzip
import io
import json
import pickle
import sys
import tarfile
import zipfile
from datetime import timedelta

import msgpack
import numpy as np
import openpyxl
import pandas as pd
import pytest

from streaming_mpm import Limits, StageError

CSV = """time,vehicle,lat,lon
2024-03-04 00:00:00,007,48.137,11.575
2024-03-04 00:00:31,"Zoë, ""Z""\",48.151,11.558
2024-03-04 00:02:10,007,48.139,11.566
"""
FRAME = pd.read_csv(io.StringIO(CSV), dtype={"vehicle": str}, parse_dates=["time"])
ROWS = FRAME.astype({"time": str}).to_dict("records")


def lines(rows):
    return "".join(json.dumps(row) + "\n" for row in rows)


def saved(write):
    file = io.BytesIO()
    write(file)
    return file.getvalue()


def workbook(**sheets):
    book = openpyxl.Workbook()
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    return saved(book.save)


def feature(row, **others):
    geometry = {"type": "Point", "coordinates": [row["lon"], row["lat"], 520]}
    properties = {"name": row["vehicle"], "time": row["time"], "lat": 0}
    return {"type": "Feature", "properties": properties, "geometry": geometry} | others


def collection(features):
    return json.dumps({"type": "FeatureCollection", "features": features}, indent=1)


def nested(row):
    position = {"lat": row["lat"], "lon": row["lon"]}
    return {"time": row["time"], "vehicle": {"id": row["vehicle"]}, "position": position}


FILES = {
    "JSON lines": lines(ROWS),
    "JSON array": json.dumps(ROWS, indent=2),
    "numbers as text": lines({k: str(v) for k, v in row.items()} for row in ROWS),
    "keys that vary": lines([ROWS[0], {"points": 3, **ROWS[1]}, dict(reversed(ROWS[2].items()))]),
    "inner objects": lines(map(nested, ROWS)),
    "wrapped": json.dumps({"count": 3, "data": ROWS}),
    "a list for each vehicle": lines(
        {"vehicle": row["vehicle"], "track": [{k: row[k] for k in ("time", "lat", "lon")}]}
        for row in ROWS
    ),
    "pandas' records": FRAME.to_json(orient="records", date_format="iso"),
    "pandas' table": FRAME.to_json(orient="table"),
    "pandas' columns": FRAME.to_json(date_format="iso"),
    "pandas' split": FRAME.to_json(orient="split", date_format="iso"),
    "a list for each column": json.dumps(FRAME.astype({"time": str}).to_dict("list")),
    "JSON in UTF-16": lines(ROWS).encode("utf-16"),
    "MessagePack": msgpack.packb(ROWS),
    "GeoJSON": collection([feature(row, id=k) for k, row in enumerate(ROWS)]),
    "GeoJSON lines": lines(map(feature, ROWS)),
    "Parquet": FRAME.to_parquet(),
    "Parquet with an index": FRAME.set_index(["time", "vehicle"]).to_parquet(),
    "Parquet, shuffled": FRAME.iloc[[2, 0, 1]].to_parquet(),
    "Parquet, small types": FRAME.astype({"lat": "float32", "vehicle": "category"}).to_parquet(),
    "Parquet, unmarked text": FRAME.assign(vehicle=FRAME.vehicle.map(str.encode)).to_parquet(),
    "Parquet, gzipped": gzip.compress(FRAME.to_parquet()),
    "xlsx": workbook(Vans=[FRAME.columns, *FRAME.to_numpy()]),
    "xlsx with notes first": workbook(
        About=[["Made by", "Ann"]], Vans=[FRAME.columns, *FRAME.to_numpy()]
    ),
    "xlsx with a title": workbook(Vans=[["Vans"], [], FRAME.columns, *FRAME.to_numpy()]),
    "xlsx with a date and a time": workbook(
        Vans=[["date", *FRAME], *([t.normalize(), t.time(), *row] for t, *row in FRAME.to_numpy())]
    ),
}


@pytest.mark.parametrize("name", FILES)
def test_every_format_gives_the_tracks_of_the_csv(tables, name):
    expected = tables.positions(CSV, every=120)
    assert [len(stage) for stage in expected.values()] == [1, 2, 2]
    assert tables.positions(FILES[name], every=120) == expected


def test_edges_matrices_and_tasks_come_in_these_formats_too(tables):
    edges = pd.DataFrame({"worker": ["ann", "bo"], "task": [7, 8], "cost": [1.5, 2]})
    matrix = edges.pivot(index="worker", columns="task", values="cost")
    for data in (edges.to_json(orient="records"), matrix.to_parquet(), saved(matrix.to_excel)):
        assert tables.costs(data) == [{("ann", "7"): 1.5, ("bo", "8"): 2}]
    sites = collection([feature(ROWS[0])])
    assert tables.costs(CSV, every=600, tasks=sites)[0] == {("007", "007"): 0}


def test_durations_are_times(tables):
    rows = [[timedelta(hours=hours), "a", 1, 2] for hours in (23, 25)]
    frame = pd.DataFrame(rows, columns=["time", "id", "x", "y"])
    assert list(tables.positions(frame.to_parquet())) == [23 * 3600, 25 * 3600]
    assert list(tables.positions(workbook(A=[frame.columns, *rows]))) == ["23:00:00", "01:00:00"]


def test_other_sheets_are_named(tables):
    data = workbook(May=[["worker", "dock"], ["ann", 1]], June=[["worker", "dock"], ["ann", 2]])
    assert tables.costs(data) == [{("ann", "dock"): 1}]
    assert "read the sheet 'May', and not 'June'" in tables.notes


def archive(name):
    def write(file):
        with zipfile.ZipFile(file, "w") as zipped:
            zipped.writestr(name, CSV)

    return saved(write)


XML = '<?xml version="1.0"?>\n'
REFUSED = {
    "a GPX file; convert": XML + '<gpx version="1.1"><trk></trk></gpx>',
    "a GPX file": gzip.compress(b"<gpx></gpx>"),
    "a KML file": (XML + '<kml xmlns="k"></kml>').encode("utf-16"),
    "an XML file": FRAME.to_xml(parser="etree"),
    "an HTML page": FRAME.to_html(),
    "an NMEA log": "$GPRMC,123519,A,4807.038,N,01131.000,E\n",
    "an Arrow (Feather) file": saved(FRAME.to_feather),
    "a NumPy array": saved(lambda file: np.save(file, np.eye(2))),
    "a Python pickle": pickle.dumps(ROWS),
    "compressed with bzip2": bz2.compress(CSV.encode(), 1),
    "a tar archive": gzip.compress(tarfile.TarInfo("vans.csv").tobuf()),
    "an SQLite database": b"SQLite format 3\0\x10\0",
    "a zip archive of 'vans.csv'": archive("vans.csv"),
    "an OpenDocument file": archive("content.xml"),
    "a Parquet file that cannot be read": FILES["Parquet"][:-20],
    "an Excel workbook that cannot be read": archive("xl/workbook.xml"),
    "feature 2 of this GeoJSON is a 'LineString'": collection(
        [feature(ROWS[0]), feature(ROWS[1], geometry={"type": "LineString", "coordinates": []})]
    ),
    "line 2, column 'lat': 'north'": lines([ROWS[0], ROWS[1] | {"lat": "north"}]),
    "line 2: not valid JSON": lines(ROWS[:1]) + '{"time": }',
    "no column for the time": collection([feature(ROWS[0], properties={"name": "a"})]),
    "name them with --latitude-column": lines([{"time": 0, "vehicle": "a", "north": 1, "east": 2}]),
    "line 2, column 'dock': '#N/A' is not": workbook(A=[[None, "dock"], ["ann", "#N/A"]]),
}


@pytest.mark.parametrize("words", REFUSED)
def test_refusals_name_the_format_or_the_place(tables, words):
    options = {} if "#N/A" in words else {"every": 60}
    assert words in tables.refusal(REFUSED[words], **options)


def test_headings_in_angle_brackets_are_no_xml(tables):
    assert tables.costs("<worker>,<task>,<cost>\na,b,1\n") == [{("a", "b"): 1}]


@pytest.mark.parametrize(("name", "module"), [("Parquet", "pyarrow.parquet"), ("xlsx", "openpyxl")])
def test_a_missing_engine_names_its_extra(tables, monkeypatch, name, module):
    monkeypatch.setitem(sys.modules, module, None)
    assert f"pip install 'streaming-mpm[{name.lower()}]'" in tables.refusal(FILES[name])


@pytest.mark.parametrize("limits", [Limits(edges=1000), Limits(decompressed_bytes=50_000)])
def test_the_limits_hold_for_what_a_small_file_unpacks_to(tables, limits):
    frame = pd.DataFrame({"t": 0, "id": ["a" * 200] * 1000, "x": 1, "y": 2})
    files = (
        frame.to_parquet(),
        saved(frame.to_excel),
        gzip.compress(frame.to_json(orient="records").encode()),
    )
    for data in files:
        with pytest.raises(StageError, match="past the limit"):
            list(tables.source(data).messages(limits))
