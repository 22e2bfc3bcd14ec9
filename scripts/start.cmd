@echo off
rem Installs into .venv and opens the viewer on the demo, or on the files given.
setlocal
set "VENV=%~dp0..\.venv"
rem Fails on a Python that is too old, and names its version.
set "CHECK=import sys; sys.exit(0 if sys.version_info >= (3, 11) else 'Found Python ' + sys.version.split()[0] + ', which is too old.')"
if exist "%VENV%\Scripts\python.exe" "%VENV%\Scripts\python.exe" -c "%CHECK%" && goto install
py -3 -c "%CHECK%" && py -3 -m venv --clear "%VENV%" && goto install
python -c "%CHECK%" && python -m venv --clear "%VENV%" && goto install
echo Python 3.11 or later is needed. Install it, or follow the README's way with uv.
goto failed

:install
fc /b "%~dp0..\pyproject.toml" "%VENV%\installed-app" >nul 2>&1 && goto run
echo Installing napari-cfm. The first time, this takes a few minutes.
pushd "%~dp0.."
"%VENV%\Scripts\python.exe" -m pip install --quiet --editable ".[app]" && copy /y pyproject.toml "%VENV%\installed-app" >nul
if errorlevel 1 (
    popd
    echo The installation did not finish. Check the network connection and start again.
    goto failed
)
popd

:run
"%VENV%\Scripts\python.exe" -m napari_cfm %*
exit /b %errorlevel%

:failed
pause
exit /b 1
