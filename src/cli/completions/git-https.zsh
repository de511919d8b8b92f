#compdef git-https
#description switch on and check the git-remote-https helper

if ((CURRENT == 2)); then
  local -a subcommands=(
    'env:print the code that switches the helper on for a shell'
    'enable:switch the helper on for your account'
    "disable:go back to git's own helper"
    'run:run one command with this helper'
    "stock:run one command with git's own helper"
    'status:show which helper git uses, and the settings of this one'
    'doctor:connect step by step, and say what fails'
    'clean:remove cached clones and cut fetches, and end the background process'
    'completions:print completions for a shell'
    'help:list these commands'
    'version:print the version'
  )
  _describe command subcommands
  return
fi
case $words[2] in
  run | stock)
    shift 2 words
    ((CURRENT -= 2))
    _normal
    ;;
  enable | disable) if ((CURRENT == 3)); then compadd -- --dir; else _directories; fi ;;
  status) compadd -- --json --check ${(f)"$(git remote 2>/dev/null)"} ;;
  doctor) compadd -- --json ${(f)"$(git remote 2>/dev/null)"} ;;
  completions | env) compadd bash zsh fish ;;
esac
