function numbers = orpd_exchange(message, count)
% Send a line to Python, and return the column of `count` numbers that it answers with.
fwrite(1, ['<orpd>', message, "\n"]);
fflush(1);
numbers = hex2num(fread(0, [16, count], '*char')');
end
