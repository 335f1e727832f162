function shape = orpd_shape(parameters, varargin)
% Return the size of the random array that a function of the Statistics Toolbox is asked for.
% The functions in this folder stand in for that toolbox and a few others, which Octave lacks.
if isempty(varargin)
    shape = size(parameters);
else
    shape = [varargin{:}];
end
end
