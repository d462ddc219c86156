# valleyfill charger firmware. `valleyfill flash` knows this file by this line, and replaces it.
import gc

gc.threshold(1024)  # collect often while the firmware loads, so that the heap does not fragment

from vfcharger.loop import run  # noqa: E402

run()
