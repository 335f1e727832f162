function r = exprnd(mu, varargin)
r = mu .* rande(orpd_shape(mu, varargin{:}));
end
