function y = tansig(x)
y = tanh(x);
end
