function x = lhsdesign(count, dim)
% Return a plain Latin hypercube. MATLAB's own picks the most spread out of five.
[~, ranks] = sort(rand(count, dim), 1);
x = (ranks - rand(count, dim)) / count;
end
