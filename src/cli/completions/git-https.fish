# Generated from src/cli/definition.rs
complete -c git-https -f -n 'not __fish_seen_subcommand_from setup enable disable env run stock status doctor clean completions help version' -a 'setup enable disable env run stock status doctor clean completions help version'
complete -c git-https -f -n '__fish_seen_subcommand_from setup' -l dir -r -a '(__fish_complete_directories)'
complete -c git-https -f -n '__fish_seen_subcommand_from setup' -l system
complete -c git-https -f -n '__fish_seen_subcommand_from setup' -l dry-run
complete -c git-https -f -n '__fish_seen_subcommand_from setup' -l persist
complete -c git-https -f -n '__fish_seen_subcommand_from setup' -l cache
complete -c git-https -f -n '__fish_seen_subcommand_from setup' -l push-parts
complete -c git-https -f -n '__fish_seen_subcommand_from setup'
complete -c git-https -f -n '__fish_seen_subcommand_from enable' -l dir -r -a '(__fish_complete_directories)'
complete -c git-https -f -n '__fish_seen_subcommand_from enable'
complete -c git-https -f -n '__fish_seen_subcommand_from disable' -l dir -r -a '(__fish_complete_directories)'
complete -c git-https -f -n '__fish_seen_subcommand_from disable' -l system
complete -c git-https -f -n '__fish_seen_subcommand_from disable'
complete -c git-https -f -n '__fish_seen_subcommand_from env' -a 'bash zsh fish powershell cmd'
complete -c git-https -f -n '__fish_seen_subcommand_from run' -a '(__fish_complete_subcommand --fcs-skip=2)'
complete -c git-https -f -n '__fish_seen_subcommand_from stock' -a '(__fish_complete_subcommand --fcs-skip=2)'
complete -c git-https -f -n '__fish_seen_subcommand_from status' -l json
complete -c git-https -f -n '__fish_seen_subcommand_from status' -l check
complete -c git-https -f -n '__fish_seen_subcommand_from status' -a '(git remote 2>/dev/null)'
complete -c git-https -f -n '__fish_seen_subcommand_from doctor' -l json
complete -c git-https -f -n '__fish_seen_subcommand_from doctor' -a '(git remote 2>/dev/null)'
complete -c git-https -f -n '__fish_seen_subcommand_from clean'
complete -c git-https -f -n '__fish_seen_subcommand_from completions' -a 'bash zsh fish'
complete -c git-https -f -n '__fish_seen_subcommand_from help'
complete -c git-https -f -n '__fish_seen_subcommand_from version'
# End of the generated part
