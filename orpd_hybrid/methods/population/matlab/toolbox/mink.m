function [values, at] = mink(x, count)
[values, at] = sort(x);
if isvector(x)
    values = values(1:min(count, end));
    at = at(1:min(count, end));
else
    values = values(1:min(count, end), :);
    at = at(1:min(count, end), :);
end
end
