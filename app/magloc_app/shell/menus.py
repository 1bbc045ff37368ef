"""Every action, declared once."""

from collections.abc import Callable
from functools import partial

from PySide6.QtCore import QSettings
from PySide6.QtGui import QAction, QActionGroup, QKeySequence
from PySide6.QtWidgets import QMenu, QMenuBar

from magloc_app.panels.setup import PANEL_NAMES
from magloc_app.shell.commands import Commands
from magloc_app.shell.files import recent_files
from magloc_app.state.examples import examples
from magloc_app.tabs.catalogue import TABS
from magloc_app.tabs.measurements import TABLE_ACTIONS
from magloc_app.tabs.plan_controls import LAB_FILES, export_plan
from magloc_app.viewmodels.apparatus import CAMERAS
from magloc_app.widgets.theme import SCHEMES


def _add(
    menu: QMenu, text: str, action: Callable[[], object], keys: str = "", tool: str = ""
) -> QAction:
    """`tool` is its name on the toolbar."""
    entry = menu.addAction(text)
    entry.setObjectName(tool)
    entry.setShortcut(QKeySequence(keys))
    entry.triggered.connect(lambda: action())
    return entry


def build_menus(bar: QMenuBar, commands: Commands) -> None:
    for title, fill in (
        ("&File", _file),
        ("&Edit", _edit),
        ("&Run", _run),
        ("&View", _view),
        ("E&xamples", _examples),
        ("&Help", _help),
    ):
        fill(bar.addMenu(title), commands)


def _file(menu: QMenu, commands: Commands) -> None:
    files, exports = commands.files, commands.exports
    _add(menu, "&New…", commands.new, "Ctrl+N", "new")
    _add(menu, "&Open…", files.choose_and_open, "Ctrl+O", "open")
    _add(menu, "Open &measurements…", files.importer.choose_files, "Ctrl+I")
    _add(menu, "Open a s&tructure…", files.choose_structure)
    _add(menu, "Open a calibrated se&nsor…", files.choose_sensor)
    recent = menu.addMenu("Open &recent")

    def list_recent() -> None:
        recent.clear()
        for path in recent_files():
            _add(recent, str(path).replace("&", "&&"), partial(files.open, [path]))
        if recent.isEmpty():
            recent.addAction("None yet").setEnabled(False)

    recent.aboutToShow.connect(list_recent)
    _add(menu, "&Watch a folder…", commands.watch_folder)
    stop = _add(menu, "Stop watchin&g", partial(commands.workspace.watcher.watch, None))
    menu.aboutToShow.connect(
        lambda: stop.setEnabled(commands.workspace.document.watched is not None)
    )
    menu.addSeparator()
    _add(menu, "&Save", commands.after_typing(files.save), "Ctrl+S", "save")
    _add(menu, "Save &as…", commands.after_typing(files.save_as), "Ctrl+Shift+S")
    menu.addSeparator()
    _add(menu, "Export the &figure…", exports.figure, "Ctrl+E", "figure")
    _add(menu, "Re&port…", commands.after_typing(exports.report), "Ctrl+P", "report")
    views = menu.addMenu("Export a &view")
    views.aboutToShow.connect(partial(exports.list_views, views))
    export = menu.addMenu("&Export")
    _add(export, "&Experiment file…", exports.experiment)
    _add(export, "&Posterior samples…", exports.posterior)
    _add(export, "Scan rea&ds…", exports.scan_reads)
    export.addSeparator()
    for key, (text, *_) in LAB_FILES.items():
        _add(export, text, partial(export_plan, menu.window(), commands.workspace, key))
    menu.addSeparator()
    _add(menu, "&Quit", commands.quit, "Ctrl+Q")


def _edit(menu: QMenu, commands: Commands) -> None:
    stack = commands.workspace.document.undo_stack
    undo, redo = stack.createUndoAction(menu, "&Undo:"), stack.createRedoAction(menu, "&Redo:")
    undo.setShortcut(QKeySequence("Ctrl+Z"))
    redo.setShortcuts([QKeySequence("Ctrl+Shift+Z"), QKeySequence("Ctrl+Y")])
    undo.setObjectName("undo")
    redo.setObjectName("redo")
    menu.addActions([undo, redo])
    menu.addSeparator()
    _add(menu, "&Copy the result", commands.exports.copy_result, "Ctrl+Alt+C")
    _add(menu, "Copy as &Python", commands.exports.copy_python, "Ctrl+Shift+C")
    _add(menu, "Paste &measurements", commands.files.importer.paste, "Ctrl+Shift+V")
    menu.addSeparator()
    _add(menu, "Type in co&herences", commands.type_coherences)
    _add(menu, "&Type in factors", commands.type_factors)
    table = menu.addMenu("Measurements ta&ble")
    for text in TABLE_ACTIONS:
        _add(table, text, lambda text=text: commands.measurements_pane().do(text))  # type: ignore[misc]
    _add(menu, "&Notes", commands.edit_notes)


def _run(menu: QMenu, commands: Commands) -> None:
    workspace, scanner = commands.workspace, commands.workspace.scanner

    def on_scan_tab(action: Callable[[], object]) -> Callable[[], None]:
        def run() -> None:
            commands.page("scan")
            workspace.attempt(action)

        return run

    _add(menu, "Re&compute", commands.recompute, "F5")
    _add(menu, "Cance&l", workspace.jobs.cancel, "Ctrl+.")
    _add(menu, "Simulate the &data", commands.simulate, "Ctrl+D")
    menu.addSeparator()
    _add(menu, "&Measure as advised", workspace.take_advice, "Ctrl+M")
    _add(menu, "Repeat until the &target", workspace.repeat_advice, "Ctrl+Shift+M")
    _add(menu, "Run the stud&y", lambda: commands.page("plan", "studies").run())
    menu.addSeparator()
    _add(menu, "Start a r&un", lambda: commands.page("run").start_run(), "F9")
    _add(menu, "Pause or resume t&he run", lambda: commands.page("run").pause.click(), "Ctrl+F9")
    _add(menu, "Stop the run", lambda: commands.page("run").stop.click(), "Shift+F9")
    _add(menu, "&Write the lab's side…", commands.write_lab_side)
    menu.addSeparator()
    _add(menu, "&Start a scan", lambda: commands.page("scan").start_scan(), "F6")
    _add(menu, "&Pause or resume it", on_scan_tab(scanner.pause_or_resume), "F7")
    _add(menu, "Take &one read", on_scan_tab(scanner.step), "F8")
    _add(menu, "Stop the sc&an", on_scan_tab(scanner.stop), "Shift+F6")
    _add(menu, "&Reveal the hidden source", on_scan_tab(scanner.reveal))
    _add(menu, "Make a &Null setup", lambda: commands.page("scan").make_null())
    _add(menu, "D&elete the shown scan…", on_scan_tab(commands.delete_scan))


def _view(menu: QMenu, commands: Commands) -> None:
    for number, (key, (label, _, _)) in enumerate(TABS.items(), 1):
        _add(menu, label, partial(commands.page, key), f"Ctrl+{number}")
    menu.addSeparator()
    panels = menu.addMenu("&Go to a panel")
    for name in PANEL_NAMES:
        _add(panels, name, partial(commands.reveal_panel, name))
    cameras = menu.addMenu("&Camera")
    cameras.setEnabled(not commands.workspace.opengl_problem)
    for number, name in enumerate(CAMERAS, 1):
        _add(cameras, name, partial(commands.use_camera, name), f"Alt+{number}")
    _add(cameras, "Close-up", lambda: commands.page("localize").close_up(), "Alt+5")
    _add(menu, "Colours of the &map…", commands.exports.map_colours)
    colours, group = menu.addMenu("Light or da&rk"), QActionGroup(menu)
    for scheme, label in SCHEMES.items():
        entry = group.addAction(_add(colours, label, partial(commands.use_scheme, scheme)))
        entry.setCheckable(True)
        entry.setChecked(scheme == QSettings().value("scheme", "system"))
    menu.addSeparator()
    menu.addActions([dock.toggleViewAction() for dock in commands.docks])
    _add(menu, "Reset the la&yout", commands.reset_layout)


def _examples(menu: QMenu, commands: Commands) -> None:
    menu.setToolTipsVisible(True)
    group = ""
    for example in examples():
        if example.group != group:
            menu.addSeparator()
            menu.addAction(group := example.group).setEnabled(False)
        _add(menu, f"   {example.title}", partial(commands.files.open_example, example)).setToolTip(
            example.about
        )


def _help(menu: QMenu, commands: Commands) -> None:
    _add(menu, "&Tour", commands.show_tour)
    _add(menu, "&Manual", commands.show_manual, "F1")
    _add(menu, "Copy the &example files…", commands.copy_examples)
    _add(menu, "&About MagLoc", commands.show_about)
