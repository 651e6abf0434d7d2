import numpy as np
import pandas as pd
import pytest

from wakeflow import InputError
from wakeflow.ais.nearby import Sighting, collect_nearby
from wakeflow.ais.reports import read_reports
from wakeflow.geometry.earth import to_xyz
from wakeflow.io.tables.read import Unreadable

LAYOUTS = {
    "old NOAA": "MMSI,BaseDateTime,LAT,LON,SOG,COG,Heading,VesselName\n"
    "219000001,2023-02-01T10:00:00,55.5,12.5,10.0,90.0,511,ANNA\n"
    "219000002,2023-02-01T10:00:00,55.6,12.6,102.3,360.0,511,\n",
    "new NOAA": "mmsi,base_date_time,longitude,latitude,sog,cog,heading,vessel_name\n"
    "219000001,2023-02-01 10:00:00,12.5,55.5,10,90,,ANNA\n219000002,2023-02-01 10:00:00,12.6,55.6,,,,\n",
    "Danish": "# Timestamp,Type of mobile,MMSI,Latitude,Longitude,SOG,COG,Name\n"
    "01/02/2023 10:00:00,Base Station,2190001,56,11,,,\n01/02/2023 10:00:00,AtoN,992190001,56,11,,,\n"
    "01/02/2023 10:00:00,Class A,219000001,55.5,12.5,10,90,ANNA\n"
    "01/02/2023 10:00:00,Class A,219000003,91,0,,,\n01/02/2023 10:00:00,Class B,219000002,55.6,12.6,,,\n",
}


def read(path, unreadable=None):
    return pd.concat(read_reports(str(path), None, None, unreadable or Unreadable()))


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts_and_unknown_values(tmp_path, layout):
    (tmp_path / "ais.csv").write_text(LAYOUTS[layout])
    reports, time_s = read(tmp_path / "ais.csv"), pd.Timestamp("2023-02-01 10:00Z").timestamp()
    expected = [[219000001, time_s, 12.5, 55.5, 5.1444, 90], [219000002, time_s, 12.6, 55.6, np.nan, np.nan]]
    np.testing.assert_allclose(reports.drop(columns="name"), expected, rtol=0, atol=1e-4)
    assert reports["name"].iloc[0] == "ANNA"


def test_a_few_bad_rows_are_tallied_but_rounded_identities_are_refused(tmp_path):
    (tmp_path / "ais.csv").write_text(LAYOUTS["old NOAA"] + "219000003,2023-02-31T10:00:00,55,12,,,,\n")
    assert len(read(tmp_path / "ais.csv", tally := Unreadable())) == 2
    assert tally.count == 1
    (tmp_path / "ais.csv").write_text("mmsi,time,lat,lon\n2.19E+08,2023-02-01 10:00,55,12\n")
    with pytest.raises(InputError, match=r"line 2: .* not a valid mmsi"):
        read(tmp_path / "ais.csv")


def test_only_a_few_reports_a_vessel_are_kept_from_a_stream():
    def batch(times, lon):
        return pd.DataFrame({"mmsi": 1, "time_s": times, "lon": lon, "lat": 55.0, "name": "A"})

    stream = [batch(np.arange(start, 5000.0, 7), lon) for start in range(7) for lon in (12.0, 2.0)]
    kept = collect_nearby(stream, {"scene": Sighting(2000.5, 20, to_xyz(12, 55), 1e4)}, 900, 5e4)["scene"]
    assert kept["time_s"].tolist() == [1998, 1999, 2000, 2001, 2002, 2003]
    assert set(kept["lon"]) == {12}


def test_real_rows(samples):
    for path in (samples / "products" / "ais").glob("*.csv"):
        reports = read(path, tally := Unreadable())
        assert tally.count == 0
        assert reports["lat"].between(20, 70).all()
        assert len(reports) >= 2
