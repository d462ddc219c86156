"""Run any code on the emulator's MicroPython, which can import ulab and the linked firmware."""

from collections.abc import Mapping

from valleyfill.boardkit.compiling import compile_module
from valleyfill.simulation.emulator.process import NodeProcess, machine_options


def run_script(
    source: str, modules: Mapping[str, str] = {}, *, heap_kib: int = 65536, timeout_s: float = 120
) -> str:
    """What the script prints. `modules` are more sources that it may import, by their path without .py.

    No garbage is collected while it runs, so the heap must hold all that it ever allocates.
    An exception in it, a full heap or a timeout raises EmulatorError.
    """
    sources = {**modules, "script": source}
    compiled = {f"{name}.mpy": compile_module(f"{name}.py", text.encode()) for name, text in sources.items()}
    options = machine_options(heap_kib * 1024, ["script"], compiled, timeout_s)
    with NodeProcess() as process:
        return str(process.ask("create", **options))
