function orpd_start()
% Set Octave up, once for all runs.
crash_dumps_octave_core(false);
warning('off', 'Octave:shadowed-function');
warning('off', 'Octave:function-name-clash');
warning('off', 'Octave:possible-matlab-short-circuit');
if ~isempty(pkg('list', 'statistics'))
    pkg('load', 'statistics');
end
% These come before the package's functions, so that a seed draws the same numbers with and without it.
addpath(fullfile(fileparts(fileparts(fileparts(mfilename('fullpath')))), 'toolbox'));
end
