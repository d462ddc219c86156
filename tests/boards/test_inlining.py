"""Firmware whose functions have been inlined does what its source does."""

from textwrap import dedent

import pytest

from valleyfill.boardkit.inlining import inline

MOVED = {
    "an expression": """
        def helper(x): return x + 1
        def run(n): return [n and helper(n)]
    """,
    "a parameter that is assigned": """
        def helper(x):
            x += 1
            n = x * 2
            return n
        def run(n):
            x = helper(n)
            return n, x
    """,
    "early returns, within the caller's loop": """
        def helper(x):
            if x == 1:
                return "one"
            try:
                return 6 // x
            except ZeroDivisionError as error:
                log.append(type(error).__name__)
            finally:
                log.append("finally")
        def run(n):
            for k in range(n):
                if k == 3:
                    pass
                elif not helper(k):
                    log.append(k)
    """,
    "arguments with effects, and one function within another": """
        def helper_inner(a, b):
            c = a - b
            return c
        def helper(a, b, c):
            d = helper_inner(c, a + 1)
            return a, b, c, d
        def run(n): return helper(len(log), log.append(n), *[len(log)])
    """,
    "a method that yields": """
        class Job:
            def helper(self, n):
                yield n
                if n:
                    return "some"
            def work(self, n):
                result = yield from self.helper(n)
                yield result
        def run(n): return list(Job().work(n))
    """,
}
LEFT = {
    "two calls": "def helper(x): return x\ndef run(n): return helper(n) + helper(n)",
    "a callback": "def helper(x): return x\ndef run(n): return list(map(helper, [n]))",
    "a default": "def helper(x, y=2): return x + y\ndef run(n): return helper(n)",
    "a hidden global": "def helper(): return len(log)\ndef run(len): return helper()",
    "recursion": "def helper(x): return x and helper(x)\ndef run(n): return n",
    "a generator that is kept": "def helper(x): yield x\ndef run(n):\n g = helper(n)\n return list(g)",
    "a call that may be skipped": "def helper():\n log.append(1)\ndef run(n): return n and helper()",
    "a call after an effect": "def helper():\n log.append(1)\ndef run(n): return len(log), helper()",
    "a return within a loop": """
        def helper(x):
            for k in range(x):
                return k
        def run(n):
            k = helper(n)
            return k
    """,
    "a method that is overridden": """
        class Base:
            def helper(self): return 1
            def work(self): return self.helper()
        class Child(Base):
            def helper(self): return 2
        def run(n): return Child().work()
    """,
}


def outcomes(source):
    namespace = {"log": []}
    exec(source, namespace)
    return [namespace["run"](n) for n in (0, 1, 5)], namespace["log"]


@pytest.mark.parametrize("case", MOVED | LEFT)
def test_a_function_moves_only_where_it_does_the_same(case):
    source = dedent((MOVED | LEFT)[case])
    inlined = inline({"fw.main": source})["fw.main"]
    assert ("def helper" in inlined) == (case in LEFT)
    assert outcomes(inlined) == outcomes(source)
