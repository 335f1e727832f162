function fitness = orpd_objective(x, dim)
% Have Python score one candidate, or a matrix of candidates. Python answers NaN to end the run.
if numel(x) == dim
    count = 1;
elseif ismatrix(x) && ~isempty(x) && any(size(x) == dim)
    count = numel(x) / dim;
    is_in_rows = size(x, 2) == dim;
    if is_in_rows
        x = x.';
    end
else
    error('orpd:shape', 'fobj got an array of size %s. Give it %d values, or a row of them for each candidate', ...
        mat2str(size(x)), dim);
end
digits = num2hex(real(double(x(:)))).';
fitness = orpd_exchange(['score ', digits(:).'], count);
if fitness ~= fitness
    error('orpd:stop', 'The run has ended.');
end
if count > 1 && ~is_in_rows
    fitness = fitness.';
end
end
