function r = normrnd(mu, sigma, varargin)
r = mu + sigma .* randn(orpd_shape(mu + sigma, varargin{:}));
r((sigma < 0) & true(size(r))) = NaN;
end
