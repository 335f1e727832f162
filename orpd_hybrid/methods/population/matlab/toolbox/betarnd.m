function r = betarnd(a, b, varargin)
first = gamrnd(a, ones(size(b)), varargin{:});
r = first ./ (first + gamrnd(b, ones(size(a)), varargin{:}));
end
