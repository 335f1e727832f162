function r = gamrnd(a, b, varargin)
r = b .* randg(a + zeros(orpd_shape(a + b, varargin{:})));
end
