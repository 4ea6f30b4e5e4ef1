"""The layouts are those of data providers and loggers. The values are made up."""

import warnings
from datetime import date, timedelta

import pytest

from malgpro import InputError, MalgproWarning, TimeSeries

pytestmark = pytest.mark.filterwarnings("error")

DAYS = {"unit": "days"}
HOURS = "2024-01-15 00:00,1.5\n2024-01-15 01:00,2.5\n2024-01-15 02:00,4\n"
SEQUENCES = '"MTU (UTC)","Area","Sequence","Price (EUR/MWh)"\n' + "".join(
    f'"15/01/2024 0{hour}:00:00 - 15/01/2024 0{hour + 1}:00:00","BZN|AT","Sequence {number}","{price:.{number}f}"\n'
    for hour, price in enumerate((1.5, 2.5, 4))
    for number in (1, 2)
)
# Each holds 1.5, 2.5 and 4 at t = 0, 1 and 2.
EXPORTS = {
    "yfinance": (
        "Price,Close,High\nTicker,ABC,ABC\nDate,,\n2024-01-15,1.5,9\n2024-01-16,2.5,9\n2024-01-17,4,9\n",
        {"column": "Close", **DAYS},
    ),
    "two tickers": (
        "Price,Close,Close\nTicker,ABC,XYZ\nDate,,\n2024-01-15,9,1.5\n2024-01-16,9,2.5\n2024-01-17,9,4\n",
        {"column": "Close XYZ", **DAYS},
    ),
    "Open-Meteo": (
        "latitude,longitude,elevation,utc_offset_seconds,timezone\n52.5,13.4,38.0,0,GMT\n\n"
        f"time,temperature_2m (°C)\n{HOURS}",
        {"column": "temperature_2m"},
    ),
    "position above numeric times": ("lat,lon\n52.5,13.4\n\nt,load\n0,1.5\n1,2.5\n2,4\n", {}),
    "ENTSO-E in autumn": (
        '"MTU (CET/CEST)","Area","Price [EUR/MWh]","Intraday"\n'
        '"27.10.2024 01:00 - 27.10.2024 02:00 (CEST)","BZN|DE","1.5",""\n'
        '"27.10.2024 02:00 (CEST) - 27.10.2024 02:00 (CET)","BZN|DE","2.5",""\n'
        '"27.10.2024 02:00 (CET) - 27.10.2024 03:00","BZN|DE","4",""\n',
        {"start": "2024-10-27 01:00"},
    ),
    "ENTSO-E in spring": (
        "MTU (CET/CEST),Price\n31.03.2024 01:00 - 31.03.2024 02:00,1.5\n31.03.2024 02:00 - 31.03.2024 03:00,\n"
        "31.03.2024 03:00 - 31.03.2024 04:00,2.5\n31.03.2024 04:00 - 31.03.2024 05:00,4\n",
        {},
    ),
    "units": ("Zeit;Druck;Anteil\ns;bar;%\n0;1,5;7\n1;2,5;7\n2;4;7\n", {"column": "Druck"}),
    "tonnes": ("time,mass\nh,t\n0,1.5\n1,2.5\n2,4\n", {}),
    "no unit": ("time,ratio\ns,-\n0,1.5\n1,2.5\n2,4\nTotal,8\n", {}),
    "Campbell": (
        f'"TOA5","Mast","CR1000","4711"\n"TIMESTAMP","AirT"\n"TS","Deg C"\n"","Avg"\n{HOURS}',
        {"column": "AirT"},
    ),
    "PVGIS": (
        "Latitude (decimal degrees):\t45.000\nElevation (m):\t250\n\n\ntime,P,G(i)\n20200101:0010,1.5,0.0\n"
        "20200101:0110,2.5,0.0\n20200101:0210,4,0.0\n\nP: power (W)\nG(i): irradiance (W/m2)\n\n(c) 2001-2024\n",
        {"column": "P"},
    ),
    "DWD": (
        "STATIONS_ID;MESS_DATUM;TT_TU;eor\n 44;2024013123; 1.5;eor\n 44;2024020100; 2.5;eor\n 44;2024020101; 4;eor\n",
        {"column": "TT_TU"},
    ),
    "KNMI": (
        "# T : Temperature\n# STN,YYYYMMDD,HH,T\n#\n260,20240131,23,1.5\n260,20240131,24,2.5\n260,20240201,1,4\n",
        {"column": "T"},
    ),
    "NASA POWER": (
        "-BEGIN HEADER-\nDates: 01/31/2024 through 02/01/2024\nMissing data: -999\n-END HEADER-\n"
        "YEAR,MO,DY,HR,T2M\n2024,1,31,23,1.5\n2024,2,1,0,2.5\n2024,2,1,1,4\n",
        {},
    ),
    "NSRDB": (
        "Source,ID,City,Latitude,Longitude,Zone,Elevation\nNSRDB,4711,-,40.1,-105.2,-7,1600\n"
        "Year,Month,Day,Hour,Minute,GHI,\n2020,1,1,0,30,1.5,\n2020,1,1,1,30,2.5,\n2020,1,1,2,30,4,\n",
        {"column": "GHI"},
    ),
    "NDBC": (
        "#YY MM DD hh mm WSPD\n#yr mo dy hr mn m/s\n2024 01 15 02 50 4\n2024 01 15 01 50 2.5\n2024 01 15 00 50 1.5\n",
        {"column": "WSPD"},
    ),
    "USGS": (
        "# Provisional\nagency_cd\tsite_no\tdatetime\tflow\n5s\t15s\t20d\t14n\nUSGS\t0164\t2024-01-15\t1.5\n"
        "USGS\t0164\t2024-01-16\t2.5\nUSGS\t0164\t2024-01-17\t4\n",
        {"column": "flow", **DAYS},
    ),
    "SMARD": (
        "Datum von;Datum bis;Preis [€/MWh]\n15.01.2024 00:00;15.01.2024 01:00;1,50\n"
        "15.01.2024 01:00;15.01.2024 02:00;2,50\n15.01.2024 02:00;15.01.2024 03:00;4,00\n",
        {},
    ),
    "Nord Pool": (
        "Prices in EUR\n,Hours,SYS\n15-01-2024,00 - 01,1.5\n15-01-2024,01 - 02,2.5\n15-01-2024,02 - 03,4\n",
        {},
    ),
    "dated details": (f"from,height\n1990-01-01 00:00,5\n\ntime,wind\n{HOURS}", {}),
    "Nasdaq": ("Date,Close/Last\n01/17/2024,$4.00\n01/16/2024,$2.50\n01/15/2024,$1.50\n", DAYS),
    "Bundesbank": (
        ",RATE,RATE_FLAGS\nDecimals,4,\nunit,USD,\nlast update,2024-01-18 16:00:00,\n"
        "2024-01-15,1.5,\n2024-01-16,2.5,\n2024-01-17,4,\n,Note: reference rates,\n",
        {"column": "RATE", **DAYS},
    ),
    "meter": (
        "Date;Period;Cost\n15.01.2024;00:00-01:00;1,5 €\n15.01.2024;01:00-02:00;2,5 €\n15.01.2024;02:00-03:00;4 €\n"
        "Total;;8 €\nMax;;4 €\n",
        {},
    ),
    "TMY3": (
        '690150,"SOME PLACE",CA,-8.0,34.300,-116.167,626\nDate (MM/DD/YYYY),Time (HH:MM),GHI (W/m^2),GHI source\n'
        "02/28/1988,23:00,1.5,1\n02/28/1988,24:00,2.5,1\n03/01/1977,01:00,4,2\n",
        {"column": "GHI"},
    ),
    "PVGIS's typical year": (
        "Latitude (decimal degrees): 45.000\nmonth,year\n1,2007\n2,2015\ntime(UTC),T2m,RH\n20070131:2300,1.5,90\n"
        "20150201:0000,2.5,91\n20150201:0100,4,92\n\nT2m: 2-m air temperature (degree Celsius)\n",
        {"column": "T2m", "start": "2024-01-31 23:00"},
    ),
    "PVWatts": (
        '"Hourly PV Performance Data"\n"Requested Location","Somewhere"\n"Lat (deg N)","39.73"\n'
        '\n"Month","Day","Hour","Beam (W/m2)","AC System Output (W)"\n"2","28","23","0","1.5"\n"3","1","0","0","2.5"\n'
        '"3","1","1","0","4"\n"Totals","","","0","8"\n',
        {"column": "AC System Output"},
    ),
    "a leap day and no year": ("Month,Day,x\n2,28,1.5\n2,29,2.5\n3,1,4\n", DAYS),
    "parts with decimals": ("Month,Day,Hour,x\n1.0,1.0,0.0,1.5\n1.0,1.0,1.0,2.5\n1.0,1.0,2.0,4\n", {}),
    "rain by the day": ("day,mm\n0,1.5\n1,2.5\n2,4\n", {}),
    "two sequences": (SEQUENCES, {}),
    "two sequences in blocks, in autumn": (
        "time,Sequence,Price\n"
        + "".join(f"2024-10-27 0{h}:00,{s},{x}\n" for s in "AB" for h, x in ((1, 1.5), (2, 2.5), (2, 4))),
        {"timezone": "Europe/Berlin"},
    ),
    "footer": (f"time,load\n{HOURS}Source: the utility\n\nRows,3\n", {}),
    "autumn, newest first": (
        "2024-10-27 03:00,4\n2024-10-27 02:00,2.5\n2024-10-27 02:00,1.5\n",
        {"timezone": "Europe/Berlin"},
    ),
    "spring": ("2024-03-31 01:00,1.5\n2024-03-31 03:00,2.5\n2024-03-31 04:00,4\n", {"timezone": "Europe/Berlin"}),
    "labels": ("11/3/2024 1:00 EDT,1.5\n11/3/2024 1:00 EST,2.5\n11/3/2024 2:00 EST,4\n", {"day_first": False}),
}


@pytest.mark.parametrize("name", EXPORTS)
def test_exports_give_the_same_series(saved, name):
    text, options = EXPORTS[name]
    series = TimeSeries(saved(text), **options)
    assert (series.times.tolist(), series.values.tolist()) == ([0, 1, 2], [1.5, 2.5, 4])


@pytest.mark.parametrize(
    ("first", "second", "days"),
    [("Jan 2024", "Feb 2024", 31), ("2024-Q1", "2024-Q2", 91), ("20240228", "20240301", 2), ("2024M02", "2024M03", 29)],
)
def test_periods_stand_for_their_start(saved, first, second, days):
    assert TimeSeries(saved(f"date,x\n{first},1\n{second},2\n"), **DAYS).times.tolist() == [0, days]


@pytest.mark.parametrize(
    ("text", "message", "times"),
    [
        (
            "observation_date,DGS10\n2024-07-03,4.3\n2024-07-04,\n2024-07-05,4.2\n",
            r"2024-07-04 \(row 3\).*gap",
            [0, 48],
        ),
        ("DATE,DGS10\n2024-01-01,.\n2024-01-02,4.3\n2024-01-03,4.2\n", "2024-01-01.*start=", [24, 48]),
        ("2024-03-31 00:00,1\n2024-03-31 01:00,2\n2024-03-31 03:00,3\n", "01:00 to .* 03:00.*timezone=", [0, 1, 3]),
        ("t,x\n0,1\n1,1\n2,1\n5,1\n", "gap from 2 to 5", [0, 1, 2, 5]),
        ("t,x\n0,1\n1,-999\n", "row 3.*-999", [0, 1]),
        ("time,x\n20240131,1\n20240201,2\n", "taken as a number", [20240131, 20240201]),
    ],
)
def test_gaps_are_named(saved, text, message, times):
    with pytest.warns(MalgproWarning, match=message):
        assert TimeSeries(saved(text)).times.tolist() == times


@pytest.mark.parametrize(
    ("text", "options", "message"),
    [
        ("2024-10-27 02:00,1\n2024-10-27 02:00,2\n", {}, 'timezone="Europe/Berlin"'),
        ("2024-03-31 01:00,1\n2024-03-31 02:00,2\n", {"timezone": "Europe/Berlin"}, "row 2.*clocks skip"),
        ("2024-01-01 01:00 IST,1\n2024-01-01 02:00 IST,2\n", {}, "IST.*timezone="),
        (HOURS, {"timezone": "Berlin"}, "unknown"),
        (f"time,x\n2024-01-l4 23:00,1\n{HOURS}", {}, "row 2.*expected a timestamp"),
        (f"time,x\n,1\n{HOURS}", {}, "row 2.*expected a timestamp"),
        (f"time,x\n{HOURS}later,5\n", {}, "row 5.*expected a timestamp"),
        (f"time,x\n{HOURS}\ntime,y\n{HOURS}", {}, "row 6.*other tables"),
        (f"time,x\n{HOURS}2024-01-14 00:00,5\n", {}, "Sort"),
        ("23:00,1\n00:00,2\n", {}, "row 2.*earlier"),
        ("t,x\nO,1\n1,2\n2,3\n", {}, "row 2, column 1"),
        ("t,x\n0,1\n1,#DIV/0!\n2,3\n", {}, "row 3.*finite"),
        ("t,x\n0,$1\n1,€2\n", {}, "one currency"),
        ("t,x\n0,1%\n1,2%\n", {}, "row 2.*no unit"),
        (SEQUENCES.replace("2.50", "2.6"), {}, r"row 5.*told apart by column 3 \('Sequence'\)"),
        (SEQUENCES.replace('"1.50"', "(1.5)").replace('"1.5"', "(1.5)"), {}, "row 2.*brackets"),
        (SEQUENCES.replace("2.50", ""), {}, "told apart"),
        (
            f"time,x,flag\n{HOURS}".replace("5\n", "5,N\n").replace(",4\n", ",4,N\n2024-01-15 02:00,4,Y\n"),
            {},
            "'flag'.*timezone=",
        ),
        ("Month,Day,Hour,x\n12,31,22,1\n12,31,23,2\n1,1,0,3\n", {}, "row 4.*column Year"),
        (EXPORTS["PVWatts"][0], {"column": "Beam", "timezone": "America/Denver"}, "no one year"),
        ("2024-01-01,1\n2024-01-02,1\n2023-01-03,1\n2024-01-04,1\n", {}, "row 3.*Sort"),
        (EXPORTS["two tickers"][0], {"column": "Close"}, "'Close ABC', 'Close XYZ'"),
    ],
)
def test_doubtful_exports_are_refused(saved, text, options, message):
    with pytest.raises(InputError, match=message):
        TimeSeries(saved(text), **options)


def test_a_typical_year_gets_a_note_but_a_real_one_that_was_sorted_by_month_is_refused(saved, caplog):
    days = [date(2023, 1, 1) + timedelta(days=day) for day in range(365)]

    def read(year_of):
        return TimeSeries(saved("".join(f"{day.replace(year=year_of(day))},{day.month}\n" for day in days)), **DAYS)

    assert read(lambda day: 1990 + 7 * day.month % 12).times.tolist() == list(range(365))
    assert "typical year" in caplog.text
    with pytest.raises(InputError, match="Sort"):
        read(lambda day: 2023 if day.month < 7 else 2022)


@pytest.mark.parametrize(
    ("dates", "days"),
    [
        (["2021-04-01", "2022-03-31"], [0, 364]),
        (["2022-01-31", "2023-02-01", "2024-01-31"], [0, 366, 730]),
        (["2021-03-01", "2021-03-31", "2022-04-01"], [0, 30, 396]),
        (["2021-03-31", "2021-04-01", "2022-03-31"], [0, 1, 365]),
    ],
)
def test_a_sparse_record_of_several_years_is_no_typical_year(saved, dates, days):
    warnings.filterwarnings("ignore", ".*has a gap")
    series = TimeSeries(saved("".join(f"{day},{row}\n" for row, day in enumerate(dates))), **DAYS)
    assert series.times.tolist() == days and series.values.tolist() == list(range(len(days)))


@pytest.mark.parametrize(
    ("header", "row"), [("Month,Day,Hours", "1"), ("Month,Day,Hour,Min", "1,1"), ("Year,Month,Day,Hour,mm", "2024,1,1")]
)
def test_values_that_are_taken_for_part_of_the_time_get_a_warning(saved, header, row):
    def read(*parts):
        return TimeSeries(saved(f"{header},x\n" + "".join(f"{row},{part},1.5\n" for part in parts)))

    with pytest.warns(MalgproWarning, match=f"'{header.split(',')[-1]}'.* part of the time"):
        read("1,5", "2,7", "3,3")
    read("1,5", "2,5", "3,5")
    read("1,0", "1,10", "1,20")


def test_only_a_column_that_tells_rows_apart_is_a_label(saved, caplog):
    TimeSeries(saved("Date,Hour,Sequence,x\n" + "".join(f"2024-01-15,{h},{s},{h}\n" for h in (1, 2) for s in "AB")))
    assert "'Sequence'" in caplog.text and "'Hour'" not in caplog.text
