function orpd_serve(engine)
% Carry out the runs that Python asks for, one after another. `engine` is 'octave' or 'matlab'.
%
% A message to Python is a line with the mark <orpd>, and any other output is the optimiser's own.
% Numbers travel as 16 hexadecimal digits each, so that none is rounded.
home = fileparts(mfilename('fullpath'));
addpath(home, fullfile(home, engine));
orpd_start();
first_path = path();
first_warnings = warning();
while true
    folder = native2unicode(uint8(next_array()), 'UTF-8');
    orpd_seed(next_array().');
    lb = next_array();
    ub = next_array();
    dim = next_array();
    cd(folder);
    try
        orpd_call(lb, ub, @(x, varargin) orpd_objective(x, dim));
        failure = [];
    catch caught
        failure = caught;
    end
    builtin('cd', home);
    forget_the_run(first_path, first_warnings);
    orpd_exchange(['ended ', sprintf('%02x', double(unicode2native(described(failure), 'UTF-8')))], 1);
end
end

function array = next_array()
shape = orpd_exchange('next ', 2).';
array = reshape(orpd_exchange('next ', prod(shape)), shape);
end

function text = described(failure)
% Return an error's identifier, its message, and the file and line of each call, with a NUL after each.
text = ' ';
if isempty(failure)
    return
end
text = [failure.identifier, char(0), failure.message, char(0)];
for at = 1:numel(failure.stack)
    text = [text, failure.stack(at).file, char(0), sprintf('%d', failure.stack(at).line), char(0)];
end
end

function forget_the_run(first_path, first_warnings)
% Undo what a function can leave behind, so that no run depends on the one before.
fclose('all');
evalin('base', 'clear');
clear('global');
clear('functions');
stored = getappdata(0);
if isstruct(stored)
    cellfun(@(name) rmappdata(0, name), fieldnames(stored));
end
if ~strcmp(path(), first_path)
    path(first_path);
end
warning('on', 'all');
warning(first_warnings);
end
