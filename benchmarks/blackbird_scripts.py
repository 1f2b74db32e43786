"""How loading grows with a script, and how soon one past a limit is refused:
``python benchmarks/blackbird_scripts.py``.
"""

import tempfile
import time
import timeit
from pathlib import Path

import blackbird
import strawberryfields as sf

HEAD = "name example\nversion 1.0\n"
GROWING = {
    "loop over {a}": lambda n: f"for int i in 0:{n}\n    Rgate({{a}}) | 0\n",
    "lines of numbers": lambda n: "".join(f"BSgate(0.{i}, pi/3) | [0, 1]\n" for i in range(n)),
    "lines of parameters": lambda n: "".join(f"Rgate({{a{i}}}) | 0\n" for i in range(n)),
}
SQUARES = "".join(f"float a{i + 1} = a{i}*a{i}\n" for i in range(30))
REFUSED = {
    "tower of powers": 'Rgate("=9**9**9**9") | 0',
    "huge template array": "float array A[30000, 30000] =\n    {u}",
    "30 squarings": "float a0 = {x} + 1\n" + SQUARES,
    "15 levels of two includes": 'include "a14.xbb"\ninclude "b14.xbb"',
    "a million and one lines": "Vac | 0\n" * 1_000_001,
}


def seconds(job, *arguments):
    """The best of three, without garbage collection, whose cost is in the imported modules."""
    return min(timeit.repeat(lambda: job(*arguments), timer=time.process_time, number=1, repeat=3))


def refuse(path):
    try:
        sf.load(path)
    except ValueError:
        return
    raise AssertionError(f"{path} was not refused")


def main():
    sf.io.loads(HEAD + "Rgate(2*{a}) | 0")
    print("script: 2,000 steps, 20,000 steps, their ratio; Blackbird's parser over ours at 2,000")
    for name, body in GROWING.items():
        small, large = (seconds(sf.io.loads, HEAD + body(n)) for n in (2_000, 20_000))
        theirs = seconds(blackbird.loads, HEAD + body(2_000))
        print(f"{name}: {small:.2f} s, {large:.2f} s, {large / small:.1f}; {theirs / small:.1f}")
    with tempfile.TemporaryDirectory() as folder:
        for level in range(15):
            below = "".join(f'include "{name}{level - 1}.xbb"\n' for name in "ab") * (level > 0)
            for name in "ab":
                Path(folder, f"{name}{level}.xbb").write_text(HEAD + below)
        for name, body in REFUSED.items():
            path = Path(folder, "refused.xbb")
            path.write_text(HEAD + body)
            print(f"{name}: refused in {seconds(refuse, path):.3f} s")


if __name__ == "__main__":
    main()
