"""The commands that need no Firedrake."""

import json
import sys

import pytest

from bspdefd._cli.main import main

SOURCE = "# Un schéma\nimport bspdefd as bs\n\nscheme = bs.ThetaScheme(1, 1, 1, 1, 1, 0)\n"


@pytest.fixture
def bspdefd(monkeypatch, capfd):
    def run(*words):
        monkeypatch.setattr(sys, "argv", ["bspdefd", *map(str, words)])
        with pytest.raises(SystemExit) as end:
            main()
        return end.value.code, "".join(capfd.readouterr())

    return run


@pytest.mark.parametrize(
    ("words", "code", "text"),
    [
        ("--version", 0, "bspdefd 0."),
        ("run --help", 0, "--spatial-ranks"),
        ("list", 0, "sk_rock "),
        ("check bdf3 --latex", 0, r"\begin{array}"),
        ("check --theta 1/2,1/2,0.5,1/2,1/2,1/4", 0, "ok, order 2"),
        ("check --theta 1,1,1,1,1/2,1/2", 1, "refuted"),
        ("check --theta -1,1,1,1,1,0", 1, "θ1 = -1"),
        ("check --A 1+z --B 1 --L 2", 1, "z = -2"),
        ("check --A exp(z) --B (exp(z)-1)/z --L oo", 0, "proved"),
        ("check --delta 1-zeta+(1-zeta)^2/2", 0, "order 2"),
        ("check --theta 1,2", 2, "six values"),
        ("check --A 1+x --B 1", 2, "stray symbol x"),
        ("check --A __import__('os') --B 1", 2, "cannot read --A"),
        ("check --A 1+z", 2, "--B"),
        ("check", 2, "give one scheme"),
        ("check sk_rok", 2, "did you mean sk_rock"),
        ("check euler --plot /no/such/folder/a.png", 2, "No such file"),
        ("generate theta_set3", 0, "op.iterate"),
        ("generate sk_rock --stages 3", 0, "with 3 stages"),
        ("generate --theta 1,1,1,1,1,1", 2, "θ6 < θ5"),
    ],
)
def test_exit_codes_and_output(bspdefd, words, code, text):
    found, output = bspdefd(*words.split())
    assert (found, text in output, "Traceback" in output) == (code, True, False), output


@pytest.mark.parametrize("name", ["theta_set3", "bdf4", "implicit_euler"])
def test_json_and_plot(bspdefd, tmp_path, name):
    code, output = bspdefd("check", name, "--json", "--plot", tmp_path / "a.png")
    assert code == 0 and json.loads(output)["ok"]
    assert (tmp_path / "a.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    "content",
    [
        SOURCE.encode("utf-8-sig"),
        SOURCE.replace("\n", "\r\n").encode(),
        SOURCE.encode("utf-16"),
        f"# coding: latin-1\n{SOURCE}".encode("latin-1"),
    ],
)
def test_files_as_users_save_them(bspdefd, tmp_path, content):
    file = tmp_path / "mon schéma (2).py"
    file.write_bytes(content)
    assert bspdefd("check", file)[0] == 0


@pytest.mark.parametrize(
    ("old", "new", "text"),
    [
        ("1, 0)", "1, 0", "line 4: SyntaxError"),
        ("1, 0)", "one, 0)", "line 4: NameError"),
        ("1, 0)", "'1', 0)", "line 4: θ5"),
        ("scheme =", "other =", "does not define `scheme`"),
    ],
)
def test_a_mistake_is_shown_with_its_line(bspdefd, tmp_path, old, new, text):
    (tmp_path / "mine.py").write_text(SOURCE.replace(old, new))
    code, output = bspdefd("check", tmp_path / "mine.py")
    assert code == 2 and text in output and "bspdefd/_" not in output
