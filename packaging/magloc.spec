# PyInstaller's recipe. build.py runs it, with the script, the name and the icon after "--".
import re
import sys
from pathlib import Path

script, name, icon = sys.argv[1:]
root = Path(SPECPATH).parent

UNUSED_MODULES = [
    *(f"scipy.{part}" for part in "signal cluster odr datasets".split()),
    *(f"PySide6.Qt{part}" for part in "Network Test Qml Quick Sql Xml DBus PrintSupport UiTools".split()),
    "tkinter", "setuptools", "pkg_resources", "pytest", "_pytest", "hypothesis", "dask", "distributed",
    "mypy", "yaml", "psutil", "pygments", "jinja2", "openpyxl", "sqlite3", "readline", "ssl", "_ssl",
    "_hashlib", "pyqtgraph.examples", "cairosvg", "cairocffi", "cffi", "gevent", "requests", "tornado", "emcee",
    "PIL._avif", "PIL._webp", "PIL._imagingcms", "PIL._imagingft", "PIL._imagingtk", "PIL.ImageQt",
]
UNUSED_FILES = re.compile(
    # The system's own C++ runtime and graphics stack must be used, or its OpenGL driver fails to load.
    r"libstdc\+\+|libgcc_s|libgbm|libdrm|libwayland|libX11\.|libX11-xcb|libxcb\.|libxcb-(glx|dri|present)"
    r"|libfontconfig|libfreetype\.|libexpat|libglut|libGLU|libOSMesa"
    # What is left of the plugins and modules that go.
    r"|^lib(atk|cairo|pango|gdk|gtk|gio|gmodule|gobject|harfbuzz|graphite|pixman|thai|datrie|fribidi)"
    r"|^lib(krb5|k5|gssapi|keyutils|com_err|mount|blkid|selinux|Xext|Xrender)"
    # The system's copies. Those in a wheel have a dash and a hash in their names, and must stay.
    r"|^lib(jpeg|png16|brotli\w+)\.so|mpl-data/(sample_data|images)"
    r"|^libepoxy|mpl-data/fonts/(afm|ttf/(STIX|cm|DejaVuSerif|DejaVuSansMono|DejaVuSansDisplay|.*Oblique))"
    r"|Qt6(Test|Network|Qml|Quick|Pdf|VirtualKeyboard|EglFS|EglFs|Wayland|WlShell)|/translations/"
    r"|plugins/(tls|networkinformation|egldeviceintegrations|generic|wayland)|libqgtk3|libqwayland"
    r"|libq(eglfs|linuxfb|vnc|vkkhrdisplay|minimalegl|pdf|tiff|webp|wbmp|tga|icns)|OpenGL/DLLS"
)

analysis = Analysis(
    [script],
    pathex=[str(root), str(root / "app"), str(root / "resources")],
    datas=[
        (str(root / "resources/magloc_resources/examples"), "magloc_resources/examples"),
        (str(root / "resources/magloc_resources/lab"), "magloc_resources/lab"),
        (str(root / "resources/magloc_resources/icon.svg"), "magloc_resources"),
        (str(root / "docs"), "magloc_manual"),
    ],
    hiddenimports=["OpenGL.platform.glx", "OpenGL.platform.egl", "OpenGL.platform.linux"] * (sys.platform == "linux"),
    excludes=UNUSED_MODULES,
    hooksconfig={"matplotlib": {"backends": ["Agg", "PDF", "SVG"]}},
)


def wanted(entries):
    return [entry for entry in entries if not UNUSED_FILES.search(Path(entry[0]).as_posix())]


program = EXE(
    PYZ(analysis.pure), analysis.scripts, exclude_binaries=True, name=name, upx=False,
    icon=icon if sys.platform == "win32" else None,
    hide_console="hide-early" if sys.platform == "win32" else None,
)
COLLECT(program, wanted(analysis.binaries), wanted(analysis.datas), name=name, upx=False)
