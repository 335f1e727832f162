"""Prepares a MATLAB function's files for a run that nobody watches, and that only its seed decides."""

import re
from collections.abc import Mapping

from orpd_hybrid.methods.population.matlab.sources import Code

_GRAPHICS = """
    addpoints animatedline annotation area axes axis bar box boxplot cla clf close colorbar colormap contour contourf
    delete drawnow errorbar exportgraphics figure fill findobj gca gcf get getframe grid histogram hold imagesc imshow
    legend line loglog mesh msgbox nexttile patch plot plot3 print quiver saveas savefig scatter scatter3 semilogx
    semilogy set sgtitle shading shg stairs stem subplot surf surfc text tiledlayout title uicontrol uiwait view waitbar
    waitforbuttonpress xlabel xlim xline xticks ylabel ylim yline yticks zlabel zlim
"""
# `addpath` has nothing to add, because the files that a function uses are all copied into its folder.
_IGNORED = f"{_GRAPHICS} addpath rmpath genpath beep sound clc home keyboard mlock rng"
_NO_EFFECT = "varargout = cell(1, nargout);"
# These are the bodies of the functions that take the place of MATLAB's own.
_BODIES = dict.fromkeys(_IGNORED.split(), _NO_EFFECT) | {
    "RandStream": "varargout = {struct('setGlobalStream', @(stream) [], 'setDefaultStream', @(stream) [])};",
    # The function's own files are found in the working folder, and so have to stay in reach when it leaves that.
    "cd": "builtin('addpath', fileparts(mfilename('fullpath'))); [varargout{1:nargout}] = builtin('cd', varargin{:});",
    "pause": "if nargin && isnumeric(varargin{1}), builtin('pause', varargin{1}); end",
    "input": "error('it asks for input, and nobody is there to answer. Give the value in the file');",
    "exit": "error('it calls exit. End it with return');",
    "quit": "error('it calls quit. End it with return');",
}
# A stand-in for `rand` would slow every draw, so the calls that seed it are renamed.
_SEEDING = re.compile(r"""\brand[negp]?(?=\s*\(\s*['"](?:seed|state|twister)['"]\s*,)""", re.IGNORECASE)


def with_stand_ins(files: Mapping[str, bytes]) -> dict[str, bytes]:
    """Return the files of a function, changed and added to so that it neither draws, waits, exits nor seeds.

    Every line keeps its number. A file of the user's own with the name of a stand-in is kept.
    """
    codes = {name: Code(_SEEDING.sub("rng", each.decode())) for name, each in files.items() if name.endswith(".m")}
    used = {name for code in codes.values() for name in code.calls | code.names_in_texts}
    stand_ins = {
        f"{name}.m": f"function varargout = {name}(varargin)\n{_BODIES[name]}\nend\n".encode()
        for name in used & _BODIES.keys()
    }
    return stand_ins | dict(files) | {name: code.text.encode() for name, code in codes.items()}
