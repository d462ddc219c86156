"""Run any code on the emulator's MicroPython, with ulab and the firmware there to import."""

from collections.abc import Mapping

from valleyfill.boardkit.compiling import compile_firmware, compile_module, compile_unlinked
from valleyfill.simulation.emulator.process import NodeProcess, machine_options


def run_script(
    source: str, modules: Mapping[str, str] = {}, *, heap_kib: int = 65536, timeout_s: float = 120
) -> str:
    """What the script prints. `modules` are more sources that it may import, by name.

    No garbage is collected while it runs, so the heap must hold all that it ever allocates.
    An exception in it, a full heap or a timeout raises EmulatorError.
    """
    sources = {**modules, "script": source}
    compiled = {f"{name}.mpy": compile_module(f"{name}.py", text.encode()) for name, text in sources.items()}
    files = compile_unlinked() | compile_firmware() | compiled
    options = machine_options(heap_kib * 1024, ["script"], files, timeout_s)
    with NodeProcess() as process:
        return str(process.ask("create", **options))
