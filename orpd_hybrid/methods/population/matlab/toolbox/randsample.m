function chosen = randsample(population, count, with_replacement, weights)
if isscalar(population)
    population = (1:population)';
end
if nargin > 3
    if ~with_replacement
        error('randsample: weights need sampling with replacement');
    end
    at = 1 + lookup(cumsum(weights(:)), sum(weights) * rand(count, 1));
elseif nargin > 2 && with_replacement
    at = randi(numel(population), count, 1);
else
    at = randperm(numel(population), count);
end
chosen = population(at);
end
