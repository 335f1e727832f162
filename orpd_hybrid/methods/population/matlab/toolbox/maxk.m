function [values, at] = maxk(x, count)
[values, at] = mink(-x, count);
values = -values;
end
