function r = random(name, varargin)
switch lower(name)
    case {'normal', 'norm'}
        r = normrnd(varargin{:});
    case {'uniform', 'unif'}
        r = unifrnd(varargin{:});
    case {'discrete uniform', 'unid'}
        r = unidrnd(varargin{:});
    case {'exponential', 'exp'}
        r = exprnd(varargin{:});
    case {'gamma', 'gam'}
        r = gamrnd(varargin{:});
    otherwise
        r = feval([lower(name), 'rnd'], varargin{:});
end
end
