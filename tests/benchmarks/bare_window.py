"""The yardstick for starting up: a pyqtgraph OpenGL window with a grid in it."""

import pyqtgraph as pg
import pyqtgraph.opengl as gl

application = pg.mkQApp()
view = gl.GLViewWidget()
view.addItem(gl.GLGridItem())
view.resize(1366, 768)
view.frameSwapped.connect(lambda: print("on screen", flush=True))
view.show()
application.exec()
