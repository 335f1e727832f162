function orpd_start()
% Set MATLAB up, once for all runs.
warning('off', 'MATLAB:dispatcher:nameConflict');
end
