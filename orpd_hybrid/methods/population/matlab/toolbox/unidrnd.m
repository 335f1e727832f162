function r = unidrnd(n, varargin)
r = ceil(n .* rand(orpd_shape(n, varargin{:})));
end
