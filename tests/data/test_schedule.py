import pytest
import torch

from malgpro.data.schedule import read_schedule
from malgpro.data.writing import write_csv
from malgpro.errors import InputError


@pytest.mark.parametrize(
    "text",
    [
        "t,u0,u1\n0.0,1.5,-2.0\n0.5,3.0,4.0\n",
        "U1 ;Time (s);U0\n-2;0;1,5\n4;0,5;3\n",
        'Plan B,,,\n,,,\nt,u0,u1,why\n0,1.5,-2,"a; b,\n# c"\n0.5,3,4\n',
        ",t,u0,u1\n0,0.0,1.5,-2.0\n1,0.5,3.0,4.0\n",
        "#,t,u1,u0\n1,0,-2,1.5\n2,0.5,4,3\n",
        "# u1 u0 t\n-2 1.5 0\n4 3 0.5\n",
        "t,u2,u1\n0,-2,1.5\n0.5,4,3\n",
        "Zeit,Kraft,Moment\n0,1.5,-2\n0.5,3,4\n",
        "force,torque,time,Notes\n1.5,-2,0,\n3,4,0.5,7\n",
        "0,1.5,-2\n0.5,3,4\n",
    ],
)
def test_layouts_give_the_same_schedule(saved, text):
    schedule = read_schedule(saved(text), 2)
    assert schedule.times.tolist() == [0, 0.5]
    assert schedule.values.tolist() == [[1.5, -2], [3, 4]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,u0,gain\n0,1,2\n", "row 1: found the components.*t,u0,u1"),
        ("t,u0,u1,u2\n0,1,2,3\n", "found the components"),
        ("t,u0,U0\n0,1,2\n", "found the components"),
        ("t,time,u0,u1\n0,0,1,2\n", "could each be the time"),
        (",t,force\n0,0.0,1.5\n1,0.5,2.5\n", "found 2 column"),
        ("0,1,2\n0.5,1.5,2.5\n", "column numbers"),
        ("t,u0,u1\n0,1,2\n0,3,4\n", r"row 3, column 1 \('t'\).*repeats"),
        ("t,u0,u1\n1,1,2\n0,3,4\n", "row 3.*Sort"),
        ("t,u0,u1\nO,1,2\n1,3,4\n", "row 2, column 1"),
        ("t,u0,u1\n0,1\n1,3,4\n", "row 2, column 3"),
        ("t,u0,u1\n0,1,2\nTotal,1,2\n", "row 3.*totals"),
        ("u1,u0,t\nN,N,s\n1,2,0\n", "both could be the header"),
        ('t,u0,u1,note\n0,1,2,"\n1,3,4,"\n', "row 2.*runs into row 3"),
        ("note,t,u0,u1\na,0,1,2\n#2,1,3,4\n", "row 3.*comment or label"),
    ],
)
def test_doubtful_schedules_are_refused(saved, text, message):
    with pytest.raises(InputError, match=rf"input\.csv.*{message}"):
        read_schedule(saved(text), 2)


def test_our_own_files_read_back_exactly(tmp_path):
    rows = [[0.0, 1.125, 1e-300], [0.1 + 0.2, -1 / 3, 1e22]]
    write_csv(tmp_path / "control.csv", ["t", "u0", "u1"], rows)
    times, values = read_schedule(tmp_path / "control.csv", 2)
    assert torch.column_stack([times, values]).tolist() == rows
