function orpd_seed(seed)
% Seed MATLAB's generator, which takes 32 bits.
rng(bitxor(seed(1), seed(2)), 'twister');
end
