from adaptsurr.basics.text import join_command, split_command


def test_windows_command_lines_keep_their_backslashes_and_spaces():
    words = [r"C:\Program Files\cfd\run.exe", r"cases\wing.inp", r"--out=D:\my runs\a", "it's", "{a}"]
    typed = r""""C:\Program Files\cfd\run.exe" cases\wing.inp --out="D:\my runs\a" it's {a}"""
    assert split_command(typed, windows=True) == words
    assert split_command(join_command(words, windows=True), windows=True) == words
