"""The drags that are compared with the release. Each tree's own `bench_window` measures them."""

import gc
import json
import os
import tempfile

import OpenGL

OpenGL.ERROR_CHECKING = False  # as the program starts

import bench_window as bench  # noqa: E402

if __name__ == "__main__":
    bench.application.create()
    with tempfile.TemporaryDirectory() as folder:
        window = bench.Window(bench.application.use_data_folder(folder))
        window.resize(1366, 740)
        window.show()
        gc.freeze()
        for title in ("A labelled", "NV pair and"):
            bench.open_example(window, title)
            print(json.dumps(f"Dragging, {title}…: {bench.drag(window, 200)}"), flush=True)
    os._exit(0)  # closing would ask about unsaved work
