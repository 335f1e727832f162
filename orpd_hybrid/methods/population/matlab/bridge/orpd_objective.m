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
% This table of each byte's digits is many times faster than num2hex. The bytes go in the machine's own order.
persistent digits_of_byte
if isempty(digits_of_byte)
    digits_of_byte = reshape(sprintf('%02x', 0:255), 2, 256);
end
digits = digits_of_byte(:, 1 + double(typecast(real(double(x(:))), 'uint8')));
fitness = orpd_exchange(['score ', digits(:).'], count);
if fitness ~= fitness
    error('orpd:stop', 'The run has ended.');
end
if count > 1 && ~is_in_rows
    fitness = fitness.';
end
end
