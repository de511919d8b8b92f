# shellcheck shell=bash
# Git's own completion calls _git_https for 'git https'; the last line covers 'git-https'.
_git_https() {
  local current=${COMP_WORDS[COMP_CWORD]} at=1 command='' choices='' folder_flags='' operand=''
  while ((at < COMP_CWORD)) && [[ ${COMP_WORDS[at - 1]} != *https ]]; do ((at += 1)); done
  ((at == COMP_CWORD)) || command=${COMP_WORDS[at]}
  case $command in
    # Generated from src/cli/definition.rs
    '') choices='setup enable disable env run stock status doctor clean completions help version' ;;
    setup) choices='--dir --system --dry-run --persist --cache --push-parts' folder_flags='--dir' ;;
    enable) choices='--dir' folder_flags='--dir' ;;
    disable) choices='--dir --system' folder_flags='--dir' ;;
    env) choices='bash zsh fish powershell cmd' ;;
    run) choices='' operand=command ;;
    stock) choices='' operand=command ;;
    status) choices='--json --check' operand=remote ;;
    doctor) choices='--json' operand=remote ;;
    clean) choices='' ;;
    completions) choices='bash zsh fish' ;;
    help) choices='' ;;
    version) choices='' ;;
    # End of the generated part
  esac
  choices=${choices// /$'\n'}
  if [[ " $folder_flags " == *" ${COMP_WORDS[COMP_CWORD - 1]} "* ]]; then
    choices=$(compgen -d -- "$current")
  elif [[ $operand == remote ]]; then
    choices+=$'\n'$(git remote 2>/dev/null)
  elif [[ $operand == command ]] && ((at + 1 == COMP_CWORD)); then
    choices=$(compgen -c -- "$current")
  fi
  # compgen -W would expand whatever a remote's name holds.
  local choice
  COMPREPLY=()
  while read -r choice; do
    [[ -n $choice && $choice == "$current"* ]] && COMPREPLY+=("$choice")
  done <<<"$choices"
  return 0
}
complete -o default -F _git_https git-https
