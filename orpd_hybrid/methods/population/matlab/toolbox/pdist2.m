function distances = pdist2(x, y, metric)
if nargin > 2 && ~strcmpi(metric, 'euclidean')
    error('pdist2: only the Euclidean distance is available in Octave');
end
distances = sqrt(sum((permute(x, [1, 3, 2]) - permute(y, [3, 1, 2])) .^ 2, 3));
end
