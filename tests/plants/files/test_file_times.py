import datetime

import pandas as pd
import pytest

NAMES = ["F_A", "T_r"]


def timed(*times):
    return "Time;F_A;T_r\n" + "".join(f"{time};{k};1\n" for k, time in enumerate(times))


@pytest.mark.parametrize(
    "text",
    [
        timed("2026-03-04 15:30", "2026-03-13T00:00:00.000"),
        timed("2026/03/04 15:30", "2026/03/13 00:00"),
        timed("04.03.2026 15:30:00", "13.03.2026"),
        timed("4/3/26 15:30", "13/3/26 0:00"),
        timed("3/4/2026 3:30:00 PM", "3/13/2026 12:00:00 AM"),
        timed("04-Mar-26 15:30:00", "13-Mar-26 00:00:00"),
        timed("March 4, 2026 3:30 pm", "March 13, 2026"),
        timed("46085,6458333", "46094").replace(";1\n", ";1,5\n"),
        "Date;Time;F_A;T_r\n04.03.2026;15:30;0;1\n13.03.2026;00:00;1;1\n",
        {
            "data": [
                ["when", *NAMES],
                [datetime.datetime(2026, 3, 4, 15, 30), 0, 1],
                [datetime.date(2026, 3, 13), 1, 1],
            ]
        },
    ],
)
def test_times_in_any_spelling(read, text):
    assert list(read(text, time=True).time) == [pd.Timestamp("2026-03-04 15:30"), pd.Timestamp("2026-03-13")]


@pytest.mark.parametrize(
    "times",
    [
        ("2026-10-25T02:10+01:00", "2026-10-25T02:50+02:00"),
        ("25.10.2026 02:10 +01:00", "25.10.2026 02:50 +0200"),
        (1792890600, 1792889400),
    ],
)
def test_time_zones_decide_the_order(read, times):
    assert read(timed(*times), time=True).time.to_dict() == {
        3: pd.Timestamp("2026-10-25 00:50Z"),
        2: pd.Timestamp("2026-10-25 01:10Z"),
    }


def test_day_and_month_are_never_guessed(read, caplog):
    text = timed("03/04/2026 08:00", "03/05/2026 08:00")
    assert "time" not in read(text, time=True)
    assert "Row 2, column Time: '03/04/2026 08:00' is ambiguous" in caplog.text
    assert read(text, time=True, dates="dmy").time[3] == pd.Timestamp("2026-05-03 08:00")
    assert read(text, time=True, dates="mdy").time[3] == pd.Timestamp("2026-03-05 08:00")
    assert read(timed("03/04/26 23:59", "04/04/26 00:00"), time=True).time[2].month == 4
    with pytest.raises(ValueError, match="--dates dmy or --dates mdy"):
        read(timed("03/04/2026", "04/03/2026"), time=True)
    with pytest.raises(ValueError, match="no date in the order mdy"):
        read(timed("13/04/2026", "14/04/2026"), time=True, dates="mdy")


@pytest.mark.parametrize(
    ("text", "options"),
    [
        (timed("2026-10-25 02:10 CET", "2026-10-25 02:50 CEST"), {}),
        (timed("Sun Oct 25 02:10:00 MEZ 2026", "Sun Oct 25 02:50:00 MESZ 2026"), {}),
        (timed("25.10.2026 02:10 UTC+1", "25.10.2026 02:50 GMT+2"), {}),
        (timed("10/24/2026 7:10 PM CST", "10/24/2026 7:50 PM CDT"), {"zones": {"CST": -6, "cdt": -5}}),
        (timed("2026-10-25 02:10", "2026-10-25 01:50").replace("Time", "Time (UTC+01:00)"), {}),
        (timed("2026-10-25 02:10;CET", "2026-10-25 02:50;CEST").replace("Time", "Time;Time zone"), {}),
    ],
)
def test_named_zones_decide_the_order(read, text, options):
    assert read(text, time=True, **options).time.to_dict() == {
        3: pd.Timestamp("2026-10-25 00:50Z"),
        2: pd.Timestamp("2026-10-25 01:10Z"),
    }


@pytest.mark.parametrize(
    "text",
    [
        timed("2026-01-05 10:00 Europe/Berlin", "2026-07-05 10:00 Europe/Berlin"),
        timed("2026-01-05T10:00+01:00[Europe/Berlin]", "2026-07-05T10:00+02:00[Europe/Berlin]"),
        timed("2026-01-05 10:00", "2026-07-05 10:00").replace("Time", "Time (Europe/Berlin)"),
        timed("2026-01-05 03:00;America/Chicago", "2026-07-05 03:00;America/Chicago").replace(
            "Time", "Time;tz"
        ),
    ],
)
def test_a_region_brings_its_summer_time(read, text):
    assert list(read(text, time=True).time) == [
        pd.Timestamp("2026-01-05 09:00Z"),
        pd.Timestamp("2026-07-05 08:00Z"),
    ]


def test_an_hour_that_a_region_repeats_gives_no_time(read, caplog):
    text = timed("2026-10-25 02:30", "2026-10-25 03:30", "1601-01-01 00:00").replace(
        "Time", "Time [Europe/Oslo]"
    )
    assert read(text, time=True).time.dropna().to_dict() == {3: pd.Timestamp("2026-10-25 02:30Z")}
    assert "repeat or skip 2026-10-25 02:30" in caplog.text


@pytest.mark.parametrize("zone", ["CST", "CET/CEST"])
def test_an_unclear_zone_in_a_heading_is_asked_for(read, caplog, zone):
    text = timed("2026-03-04 10:00", "2026-03-04 11:00").replace("Time", f"Time ({zone})")
    assert read(text, time=True).time[2] == pd.Timestamp("2026-03-04 10:00")
    assert f"--zone {zone}=HOURS" in caplog.text
    assert read(text, time=True, zones={zone: -6}).time[2] == pd.Timestamp("2026-03-04 16:00Z")


def test_a_zone_is_never_guessed(read, caplog):
    assert read(timed("2026-03-04 10:00 CST", "2026-03-04 11:00 CST"), time=True).time[2].hour == 10
    assert "--zone CST=HOURS" in caplog.text
    with pytest.raises(ValueError, match="--zone CDT=HOURS --zone CST=HOURS"):
        read(timed("2026-11-01 01:40 CDT", "2026-11-01 01:10 CST"), time=True)
    with pytest.raises(ValueError, match="some of the times have a zone"):
        read(timed("2026-11-01 01:40+02:00", "2026-11-01 01:10"), time=True)


@pytest.mark.parametrize(
    ("times", "order"),
    [
        (("26-Mar-04", "26-Mar-05"), "ymd"),
        (("04-Mar-26", "05-Mar-26"), "dmy"),
        (("26/03/04", "26/03/05"), "ymd"),
        (("03.04.2026", "03.05.2026"), "mdy"),
        (("04032026", "05032026"), "dmy"),
        (("260304", "260305"), "ymd"),
    ],
)
def test_the_order_that_is_given_holds_for_every_spelling(read, times, order):
    assert list(read(timed(*times), time=True, dates=order).time) == list(
        pd.date_range("2026-03-04", periods=2)
    )


def test_an_order_that_cannot_apply_is_not_passed_over_in_silence(read, caplog):
    assert read(timed("2026-03-04", "2026-03-05"), time=True, dates="dmy").time[2].month == 3
    assert "--dates dmy does not apply" in caplog.text


def test_the_time_is_a_column_that_varies(read, caplog):
    text = "exported,from,to,F_A,T_r\n" + "".join(
        f"2026-05-01,2026-03-0{k} 08:00,2026-03-0{k} 09:00,1,2\n" for k in (1, 2)
    )
    assert list(read(text, time=True).time) == [pd.Timestamp(f"2026-03-0{k} 08:00") for k in (1, 2)]
    assert (
        "exported is the same in every row" in caplog.text and "those of from, and not of to" in caplog.text
    )
    assert read(text, time="to").time[2].hour == 9
    assert "time" not in read(timed("2026-05-01", "2026-05-01"), time=True)
    one_day = "Date,Time,F_A,T_r\n2026-05-01,08:00,1,2\n2026-05-01,09:00,1,2\n"
    assert read(one_day, time=True).time[3] == pd.Timestamp("2026-05-01 09:00")


@pytest.mark.parametrize(
    "times",
    [
        *(
            (null, "2026-03-04 00:00", "2026-03-13 00:00")
            for null in ("1601-01-01 00:00:00", "0001-01-01", "9999-12-31")
        ),
        ("1970-01-01T00:00:00", "2026-03-04", "2026-03-13"),
        ("0000-00-00 00:00:00", "2026-03-04", "2026-03-13"),
        ("30.12.1899 00:00", "04.03.2026 00:00", "13.03.2026 00:00"),
        (0, 46085, 46094),
    ],
)
def test_a_loggers_date_for_no_time_costs_only_that_time(read, times):
    runs = read(timed(*times), time=True)
    assert (
        list(runs.index) == [2, 3, 4]
        and runs.time[2] is pd.NaT
        and runs.time[4] == pd.Timestamp("2026-03-13")
    )


@pytest.mark.parametrize("form", ["Fri {} 10:00", "Friday, {} 10:00", "{} (Fri) 10:00", "Fr. {} 10:00 Uhr"])
def test_a_weekday_does_not_overrule_the_order(read, form):
    assert read(timed(form.format("03/04/2026")), time=True, dates="dmy").time[2] == pd.Timestamp(
        "2026-04-03 10:00"
    )


@pytest.mark.parametrize(
    ("heading", "cell"),
    [
        ("Time (GMT - 6)", "2026-03-19 06:00"),
        ("Time (+01:00)", "2026-03-19 13:00"),
        ("Date;Time (UTC)", "2026-03-19;12:00"),
        ("Time (UTC)", "46100.5"),
        ("Time;Zone", "2026-03-19 13:00;CET"),
        ("Time (UTC);Time zone", "2026-03-19 12:00;Europe/Berlin"),
    ],
)
def test_a_zone_is_found_wherever_it_stands(read, heading, cell):
    assert read(timed(cell).replace("Time", heading), time=True).time[2] == pd.Timestamp("2026-03-19 12:00Z")


@pytest.mark.parametrize(
    ("heading", "beside"),
    [("Time West line", ""), ("Time;Zone", ";2"), ("Time;tz", ";-300"), ("Time (UTC+5.5)", "")],
)
def test_what_only_looks_like_a_zone_shifts_no_time(read, heading, beside):
    text = timed("2026-03-19 12:00" + beside).replace("Time", heading)
    assert read(text, time=True).time[2] == pd.Timestamp("2026-03-19 12:00")


def test_a_shifts_span_is_no_offset(read):
    with pytest.raises(ValueError, match="only the starts if these are spans"):
        read(timed("2026-03-04 06:00-14:00", "2026-03-04 22:00-06:00"), time=True)
    with pytest.raises(ValueError, match="-09:00 does not tell the zone"):
        read(timed("2026-03-04 08:00-09:00", "2026-03-04 09:00-10:00"), time=True)


def test_a_span_that_could_be_an_offset_is_one_only_if_the_user_says_so(read, caplog):
    text = timed("2026-03-04 08:00-09:00", "2026-03-05 08:00-09:00")
    assert read(text, time=True).time[2] == pd.Timestamp("2026-03-04 08:00")
    assert "--zone=-09:00=HOURS" in caplog.text
    in_alaska = pd.Timestamp("2026-03-04 17:00Z")
    assert read(text, time=True, zones={"-09:00": -9}).time[2] == in_alaska
    for plain in (text.replace(" ", "T"), text.replace("08:00", "08:00:00"), text.replace("05 08", "05 18")):
        assert read(plain, time=True).time[2] == in_alaska


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize(
    ("others", "null"),
    [
        (["2026-04-03 12:00Z", "2026-04-04 12:00Z"], "0001-01-01T00:00:00"),
        (["03/04/2026 12:00", "04/04/2026 12:00"], "12/30/1899 00:00"),
        (["03/04/26 12:00", "04/04/26 12:00"], "30.12.99 00:00"),
        (["03-Apr-26 12:00", "04-Apr-26 12:00"], "30-Dec-99 00:00"),
        (["2026-04-03 12:00", "2026-04-04 12:00"], "NULL"),
        (["2026-04-03 12:00", "2026-04-04 12:00"], "2026-02-30 12:00"),
        (["46115.5", "46116.5"], "25569"),
        (["1775217600", "1775304000"], "4294967295"),
    ],
)
def test_a_null_date_costs_only_its_own_time(read, caplog, others, null, place):
    times = read(timed(*others[:place], null, *others[place:]), time=True, dates="dmy").time
    assert list(times.dropna().dt.strftime("%m-%d %H")) == ["04-03 12", "04-04 12"]
    assert f"Row {place + 2} has no date" in caplog.text


def test_an_empty_time_in_the_middle_does_not_hide_the_column(read):
    text = timed("2026-04-03 12:00", "", "2026-04-04 12:00").replace("Time", "Observation taken")
    assert read(text, time=True).time.count() == 2


@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("Date;Timestamp", ["46200;1775217600", "46200;1775304000"]),
        ("Date;Time", ["46115;0.5", "46116;0.5"]),
        ("Time;Date", ["12:00;2026-04-03", "12:00;2026-04-04"]),
        ("Start;Date", ["12:00;2026-04-03", "12:00;2026-04-04"]),
        ("Export date;Time;Date", ["2026-12-01;12:00;2026-04-03", "2026-12-01;12:00:01;2026-04-04"]),
    ],
)
def test_the_time_comes_from_the_columns_that_vary(read, heading, rows):
    times = read(timed(*rows).replace("Time", heading), time=True).time
    assert list(times.dt.strftime("%m-%d %H")) == ["04-03 12", "04-04 12"]


@pytest.mark.parametrize("time", [True, "Date", "Time"])
@pytest.mark.parametrize(
    ("heading", "rows"),
    [
        ("Date;Time;Lab date", ["2026-03-14;08:00;2026-03-16", "2026-03-14;16:00;2026-03-17"]),
        ("Date;Time;End", ["14.03.2026;08:00;14.03.2026 16:00", "14.03.2026;16:00;15.03.2026 00:00"]),
        ("Run;Shift;Date;Time;AM/PM", ["1;A;2026-03-14;8:00;AM", "2;B;2026-03-14;4:00;PM"]),
    ],
)
def test_a_date_and_the_time_of_day_beside_it_belong_together(read, heading, rows, time):
    times = read(timed(*rows).replace("Time", heading), time=time).time
    assert list(times.dt.strftime("%d %H")) == ["14 08", "14 16"]


def test_a_time_of_day_that_is_not_used_is_named(read, caplog):
    read(timed("2026-03-14;0.25", "2026-03-15;0.5").replace("Time", "Date;Time"), time=True)
    assert "those of Date, and not of Time" in caplog.text


def test_a_date_that_is_given_once_does_not_hold_past_midnight(read):
    with pytest.raises(ValueError, match="pass midnight"):
        read(timed("2026-03-14;23:00", ";00:00").replace("Time", "Date;Time"), time=True)


@pytest.mark.parametrize("span", ["08:00-09:00 Uhr", "08:00-09:00 CET", "22:00-06:00"])
def test_a_daily_span_keeps_its_start(read, caplog, span):
    times = read(timed(f"2026-03-04 {span}", f"2026-03-05 {span}"), time=True).time
    assert times[2] == pd.Timestamp(f"2026-03-04 {span[:5]}")
    assert "does not tell the zone" in caplog.text


def test_a_column_of_zones_with_a_gap_leaves_the_times_as_they_are(read, caplog):
    text = timed("2026-03-14 08:00;CET", "2026-03-14 09:00;").replace("Time", "Time;Time zone")
    assert read(text, time=True).time[2] == pd.Timestamp("2026-03-14 08:00")
    assert "zones has empty cells" in caplog.text
