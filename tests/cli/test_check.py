"""The commands that need no Firedrake."""

import json
import sys

import pytest
import sympy as sp

from bspdefd._cli.main import main
from bspdefd._cli.notation import read
from bspdefd.symbols import s, z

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
        ("check --A 1/(1−z) --B (A-1)/z --L ∞", 0, "L = oo"),
        ("check --A (1+(1-θ)z)/(1-θz) --B 1/(1-θz) --L oo", 1, "ok if θ > 1/2"),
        ("check --A 1+z+z²/(4s-4) --B 1 --L 1", 1, "raise min_stages"),
        ("check --A 1+z+z²/(4s-4) --B 1 --L 1 --min-stages 2", 0, "for all s >= 2"),
        ("check --delta 1.83333333333333-3ζ+1.5ζ²-0.333333333333333ζ³", 0, "ok, order 3"),
        ("check --A (1+0.414213562373095z)/(1-0.292893218813452z)² --B (A-1)/z", 0, "moved"),
        ("check euler --min-stages 2", 2, "--min-stages goes with"),
        ("generate --A 1+z --B 1+θz --unsafe", 2, "free symbols θ"),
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


@pytest.mark.parametrize(
    ("text", "meant"),
    [
        ("1-2z/3+z^2/6", "1 - 2*z/3 + z**2/6"),
        ("2e^z - e^{2z} + eᶻ·z⁻¹", "2*exp(z) - exp(2*z) + exp(z)/z"),
        ("½z² + z^4/4! + 1e-3z", "z**2/2 + z**4/24 + z/1000"),
        ("(2−√2)z(1+z)", "(2 - sqrt(2))*z*(1 + z)"),
        ("-z^2 s", "-s*z**2"),
        (r"\frac{1+\theta z}{1-z}", "(1 + theta*z)/(1 - z)"),
        ("T_s(1+z/s²) + U_{s-1}(z)", "chebyshevt(s, 1 + z/s**2) + chebyshevu(s - 1, z)"),
        (r"\tfrac{1}{2}z^2(1+z) + 2\dfrac{z}{3}", "z**2*(1 + z)/2 + 2*z/3"),
        ("A(z/2)^2", "1/(1 - z/2)**2"),
        ("A(z/2) + A", "1/(1 - z/2) + 1/(1 - z)"),
        ("Rational(1, 3)*z**2**2", "z**4/3"),
    ],
)
def test_formulas_as_papers_print_them(text, meant):
    assert sp.simplify(read(text, {"A": 1 / (1 - z)}) - sp.sympify(meant, {"s": s})) == 0


@pytest.mark.parametrize(
    "text",
    [
        "1/2z",
        "1/(1-z)(1-2z)",
        "e^2z",
        "√2z",
        "az",
        "z2",
        "f(z)",
        "1,5",
        "1½",
        r"2\frac{1}{2}",
        r"\sqrt[3]{2}",
        r"\binom{3}{2}",
        "0.1(6)",
        "T_s^2(1+z)",
        "P_3²(1+z)",
        "C_3^{3/2}(1+z)",
        "R^2(z/2)",
        "(1+z",
        "",
        "z 2",
        "A",
    ],
)
def test_what_can_be_read_two_ways_is_refused(text):
    with pytest.raises(ValueError):
        read(text, {"R": 1 / (1 - z)})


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
