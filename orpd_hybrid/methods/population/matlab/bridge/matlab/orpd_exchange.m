function numbers = orpd_exchange(message, count)
% Send a line to Python, and return the column of `count` numbers that it answers with.
% MATLAB can read its standard input only through Java.
fprintf(1, '<orpd>%s\n', message);
reader = java.util.Scanner(java.lang.System.in);
digits = char(reader.findWithinHorizon(sprintf('.{%d}', 16 * count), 16 * count));
numbers = hex2num(reshape(digits, 16, count)');
end
