function orpd_seed(seed)
% Seed each of Octave's generators. Each gets a different state, or their numbers would be correlated.
rand('state', [seed; 1]);
randn('state', [seed; 2]);
rande('state', [seed; 3]);
randg('state', [seed; 4]);
randp('state', [seed; 5]);
end
