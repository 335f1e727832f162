function r = unifrnd(a, b, varargin)
r = a + (b - a) .* rand(orpd_shape(a + b, varargin{:}));
r((a > b) & true(size(r))) = NaN;
end
