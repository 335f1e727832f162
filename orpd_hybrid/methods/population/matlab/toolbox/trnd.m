function r = trnd(nu, varargin)
r = randn(orpd_shape(nu, varargin{:})) ./ sqrt(gamrnd(nu / 2, 2, varargin{:}) ./ nu);
end
